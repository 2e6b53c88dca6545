"""What each option costs, and how near the limit we run: python -m benchmarks.speed"""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
from causaldata import castle, nsw_mixtape
from threadpoolctl import threadpool_limits

from benchmarks.common import LOTTERY, header, machine, race, row
from benchmarks.peers import MILLION, NSW
from frtformula import (
    Complete,
    Gaussian,
    Panel,
    Probit,
    Rerandomized,
    TwoPart,
    datasets,
    frt,
)
from frtformula.kernels.lanes import aligned
from frtformula.kernels.random import noise

README = """
from frtformula import datasets, frt
data = datasets.simulate_lottery(rng=1)
print(frt("earn ~ prize | age + educ", data, rng=1).summary())
"""


def ratio(name, top, bottom, target, rounds=3):
    above, below = race(top, bottom, rounds=rounds, is_warm=rounds == 1)
    row(
        name,
        f"{above * 1e3:,.1f}",
        f"{below * 1e3:,.1f}",
        f"{above / below:.2f}",
        target,
    )


def costs(data):
    call = partial(frt, LOTTERY, data, assignment=TwoPart(), n_resamples=MILLION, rng=0)
    ratio(
        "One thread / two threads",
        partial(call, workers=1),
        partial(call, workers=2),
        "at least 1.7",
    )
    ratio('`"robust"` / T_pos', partial(call, statistic="robust"), call, "at most 4")
    ratio("`conf_int()` / the test", call().conf_int, call, "at most 3")
    simulated = datasets.simulate_lottery(496, rng=1)
    default = partial(frt, "earn ~ prize | age + educ", simulated)
    ratio(
        "Default call / statsmodels `ols`",
        default,
        lambda: smf.ols("earn ~ prize + age + educ", simulated).fit(),
        "at most 5",
        200,
    )


def options():
    """Set the designs and terms that need more work against a plain test of their size."""
    nsw, size = nsw_mixtape.load_pandas().data, 300_000
    call = partial(frt, data=nsw, assignment=Complete(), n_resamples=size, rng=0)
    plain = partial(call, f"re78 ~ treat | {NSW}")
    rebuilt = partial(call, f"re78 ~ treat + treat:age | {NSW}")
    ratio("`treat + treat:age` / `treat`", rebuilt, plain, "at most 3")
    states = partial(
        call, "l_homicide ~ post | C(sid) + C(year)", data=castle.load_pandas().data
    )
    unclustered = partial(states.func, "l_homicide ~ post | C(year)", **states.keywords)
    ratio(
        "`Panel` / `Complete`",
        partial(states, assignment=Panel("sid", "year")),
        unclustered,
        "at most 3",
    )
    # The median of chi-squared on 2 degrees of freedom passes every other candidate.
    rule = Rerandomized(Complete(), "age + re74", 1.386)
    ratio(
        "`Rerandomized`, by candidate / `Complete`",
        partial(plain, assignment=rule, n_resamples=size // 2),
        plain,
        "at most 3",
    )
    for family, formula in (
        (Probit, "re78 ~ treat"),
        (Gaussian, "re78 ~ I(re75 / 1000)"),
    ):
        fitted = partial(
            call, f"{formula} | age + educ + black + hisp + marr + nodegree"
        )
        ratio(
            f"`{family.__name__}(posterior=True)` / `{family.__name__}()`",
            partial(fitted, assignment=family(posterior=True)),
            partial(fitted, assignment=family()),
            "at most 3",
        )


def start_up():
    def python(code, cache=None):
        env = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        subprocess.run(
            [sys.executable, "-c", code], env=env, check=True, capture_output=True
        )

    def first_ever():
        with tempfile.TemporaryDirectory() as empty:
            python(README, empty)

    imports = partial(python, "import formulaic, numba")
    ratio(
        "README example / imports, cached",
        partial(python, README),
        imports,
        "at most 2.5",
    )
    ratio("README example / imports, first run", first_ever, imports, "at most 12", 3)


def floor(data):
    """Set one thread against the two things that it cannot avoid."""
    rng, size = np.random.default_rng(0), 128_000
    tile, basis, out = (
        rng.normal(size=(64, 496)),
        rng.normal(size=(496, 28)),
        np.empty((64, 28)),
    )
    words = aligned((8 * 2 * 496, 16), np.uint32)
    with threadpool_limits(1):
        product, bits, whole = race(
            lambda: [np.dot(tile, basis, out=out) for _ in range(size // 64)],
            lambda: [noise(1, 0, first, 0, words) for first in range(size // 128)],
            partial(
                frt,
                LOTTERY,
                data,
                assignment=TwoPart(),
                n_resamples=4 * size,
                rng=0,
                workers=1,
            ),
        )
    header("Lottery, one thread", "Microseconds per replicate")
    for name, seconds in [
        ("Bare BLAS product", product),
        ("Bare random words", bits),
        ("Whole `frt()` call", whole / 4),
    ]:
        row(name, f"{seconds / size * 1e6:.2f}")
    row("Call / (product + bits)", f"{whole / 4 / (product + bits):.2f}")


def profile(data):
    """Show where one thread spends the sensitivity curves' time."""
    result = frt(LOTTERY, data, assignment=TwoPart(), rng=0, workers=1)
    result.sensitivity()  # Compile.
    profiler = cProfile.Profile()
    profiler.runcall(result.sensitivity)
    functions = pstats.Stats(profiler).get_stats_profile()
    kernel = functions.func_profiles["_loop"].tottime  # That of kernels.fused.
    header("Sensitivity, one thread", "Microseconds per replicate and curve")
    row("Compiled draw and product", f"{kernel / 0.7:.2f}")
    row("Everything else", f"{(functions.total_tt - kernel) / 0.7:.2f}")


def main():
    warnings.simplefilter("ignore")
    machine("scipy", "statsmodels")
    data = datasets.load_lottery()
    header("Comparison", "First (ms)", "Second (ms)", "Ratio", "Target")
    costs(data)
    options()
    start_up()
    floor(data)
    profile(data)


if __name__ == "__main__":
    main()

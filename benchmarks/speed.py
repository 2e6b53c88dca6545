"""What each option costs: python -m benchmarks.speed"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from causaldata import castle, nsw_mixtape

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

README = """
from frtformula import datasets, frt
data = datasets.simulate_lottery(rng=1)
print(frt("earn ~ prize | age + educ", data, rng=1).summary())
"""


def ratio(name, top, bottom, rounds=3):
    above, below = race(top, bottom, rounds=rounds, is_warm=rounds == 1)
    row(
        name,
        f"{above * 1e3:,.1f}",
        f"{below * 1e3:,.1f}",
        f"{above / below:.2f}",
    )


def costs(data):
    call = partial(frt, LOTTERY, data, assignment=TwoPart(), n_resamples=MILLION, rng=0)
    ratio(
        "One thread / two threads",
        partial(call, workers=1),
        partial(call, workers=2),
    )
    ratio('`"robust"` / T_pos', partial(call, statistic="robust"), call)
    ratio("`conf_int()` / the test", call().conf_int, call)
    simulated = datasets.simulate_lottery(496, rng=1)
    default = partial(frt, "earn ~ prize | age + educ", simulated)
    ratio(
        "Default call / statsmodels `ols`",
        default,
        lambda: smf.ols("earn ~ prize + age + educ", simulated).fit(),
        200,
    )
    real = partial(frt, LOTTERY, data, rng=0)
    ratio(
        "The lottery's default call / `adapt=False`",
        real,
        partial(real, adapt=False),
        10,
    )
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 2000))).add_prefix(
        "y"
    )
    many = partial(frt, ". ~ w", wide.assign(w=np.arange(1000) % 2))
    ratio(
        "`adjusted_pvalues()` / the test of 2,000 outcomes",
        many().adjusted_pvalues,
        many,
    )


def options():
    """Set the designs and terms that need more work against a plain test of their size."""
    nsw, size = nsw_mixtape.load_pandas().data, 300_000
    call = partial(frt, data=nsw, assignment=Complete(), n_resamples=size, rng=0)
    plain = partial(call, f"re78 ~ treat | {NSW}")
    rebuilt = partial(call, f"re78 ~ treat + treat:age | {NSW}")
    ratio("`treat + treat:age` / `treat`", rebuilt, plain)
    states = partial(
        call, "l_homicide ~ post | C(sid) + C(year)", data=castle.load_pandas().data
    )
    unclustered = partial(states.func, "l_homicide ~ post | C(year)", **states.keywords)
    ratio(
        "`Panel` / `Complete`",
        partial(states, assignment=Panel("sid", "year")),
        unclustered,
    )
    # The median of chi-squared on 2 degrees of freedom passes every other candidate.
    rule = Rerandomized(Complete(), "age + re74", 1.386)
    ratio(
        "`Rerandomized`, by candidate / `Complete`",
        partial(plain, assignment=rule, n_resamples=size // 2),
        plain,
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
    )
    ratio("README example / imports, first run", first_ever, imports, 3)


def main():
    warnings.simplefilter("ignore")
    machine("scipy", "statsmodels")
    data = datasets.load_lottery()
    header("Comparison", "First (ms)", "Second (ms)", "Ratio")
    costs(data)
    options()
    start_up()


if __name__ == "__main__":
    main()

"""Speed beside the peers, in one run: python -m benchmarks.speed"""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pyfixest
import statsmodels.formula.api as smf
from causaldata import nsw_mixtape
from ritest import ritest
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.baseline import Lottery
from benchmarks.common import LOTTERY, colombia, header, machine, race, row
from frtformula import Complete, TwoPart, datasets, frt
from frtformula.kernels.lanes import aligned
from frtformula.kernels.random import noise

MILLION = 1_000_000
NSW = "age + educ + black + hisp + marr + nodegree + re74 + re75"
README = """
from frtformula import datasets, frt
data = datasets.simulate_lottery(rng=1)
print(frt("earn ~ prize | age + educ", data, rng=1).summary())
"""


def compare(task, ours, size, *peers):
    """Print microseconds per replicate. A peer is (name, call, replicates, target)."""
    own, *others = race(ours, *(call for _, call, _, _ in peers))
    for (name, _, count, target), seconds in zip(peers, others, strict=True):
        ratio = seconds / count / (own / size)
        row(
            task,
            f"{own / size * 1e6:.3f}",
            name,
            f"{seconds / count * 1e6:,.1f}",
            f"{ratio:,.1f}",
            f"{target:,}",
        )


def lottery(data):
    peer, call = Lottery(data), partial(frt, LOTTERY, data, assignment=TwoPart(), rng=0)
    compare(
        "Lottery, 7 outcomes",
        partial(call, n_resamples=MILLION),
        MILLION,
        ("tuned NumPy", partial(peer.test, 50_000), 50_000, 12),
        ("statsmodels refits", partial(peer.refit, 50), 50, 3000),
    )
    compare(
        "Lottery, 7 sensitivity curves",
        call().sensitivity,
        100_000,
        ("tuned NumPy", partial(peer.curves, 25_000), 25_000, 8),
    )


def experiments():
    data = nsw_mixtape.load_pandas().data.drop(columns="data_id").astype(float)
    arms = [data["re78"][data["treat"] == arm].to_numpy() for arm in (1, 0)]

    def difference(a, b, axis):
        return a.mean(axis) - b.mean(axis)

    call = partial(frt, data=data, assignment=Complete(), n_resamples=MILLION, rng=0)
    scipy_test = partial(
        stats.permutation_test,
        arms,
        difference,
        vectorized=True,
        n_resamples=50_000,
        batch=1000,
    )
    compare(
        "NSW, no covariates",
        partial(call, "re78 ~ treat"),
        MILLION,
        ("scipy", scipy_test, 50_000, 40),
    )
    fit = pyfixest.feols(f"re78 ~ treat + {NSW}", data)
    peer = partial(
        ritest, permute_var="treat", stat="treat", ci_mode="none", n_jobs=1, seed=0
    )
    compare(
        "NSW, 8 covariates",
        partial(call, f"re78 ~ treat | {NSW}"),
        MILLION,
        (
            "pyfixest",
            partial(fit.ritest, "treat", reps=10_000, choose_algorithm="fast"),
            10_000,
            150,
        ),
        (
            "ritest-python",
            partial(peer, df=data, formula=f"re78 ~ treat + {NSW}", reps=3000),
            3000,
            150,
        ),
    )
    if (data := colombia()) is None:
        row(
            "Colombia",
            "skipped: colombia.csv is not in FRTFORMULA_DATA",
            "",
            "",
            "",
            "",
        )
        return
    covariates = "b_dayscorab + miss_b_dayscorab + round2 + round3"
    peer = partial(
        peer,
        df=data,
        permute_var="b_treat",
        stat="b_treat",
        formula=f"dayscorab ~ b_treat + {covariates} + C(b_pair)",
        strata="b_pair",
        cluster="b_block",
        reps=500,
    )
    ours = partial(
        call,
        f"dayscorab ~ b_treat | {covariates}",
        data=data,
        assignment=Complete("b_pair", "b_block"),
    )
    compare(
        "Colombia, blocks of clusters", ours, MILLION, ("ritest-python", peer, 500, 200)
    )


def ratio(name, top, bottom, target, rounds=5):
    above, below = race(top, bottom, rounds=rounds)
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

    def unchecked():
        with patch:
            default()

    patch = mock.patch("frtformula.diagnostics.repair.diagnose", return_value=[])
    ratio(
        "Default call / statsmodels `ols`",
        default,
        lambda: smf.ols("earn ~ prize + age + educ", simulated).fit(),
        "at most 5",
        200,
    )
    ratio("Default call / without its checks", default, unchecked, "at most 1.25", 200)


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
        ("Bare Philox bits", bits),
        ("Whole `frt()` call", whole / 4),
    ]:
        row(name, f"{seconds / size * 1e6:.2f}")
    row("Call / (product + bits)", f"{whole / 4 / (product + bits):.2f}")


def profile(data):
    """Show where one thread spends the sensitivity curves' time."""
    result = frt(LOTTERY, data, assignment=TwoPart(), rng=0, workers=1)
    profiler = cProfile.Profile()
    profiler.runcall(result.sensitivity)
    functions = pstats.Stats(profiler).get_stats_profile()
    kernel = functions.func_profiles["_continuous"].tottime
    header("Sensitivity, one thread", "Microseconds per replicate and curve")
    row("Compiled draw and product", f"{kernel / 0.7:.2f}")
    row("Everything else", f"{(functions.total_tt - kernel) / 0.7:.2f}")


def main():
    warnings.simplefilter("ignore")
    machine("scipy", "statsmodels", "pyfixest", "ritest-python")
    data = datasets.load_lottery()
    header("Task", "frtformula", "Peer", "Peer's time", "Times faster", "Target")
    lottery(data)
    experiments()
    header("Comparison", "First (ms)", "Second (ms)", "Ratio", "Target")
    costs(data)
    start_up()
    floor(data)
    profile(data)


if __name__ == "__main__":
    main()

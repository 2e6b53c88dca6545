"""Whole calls beside the peers, in one run: python -m benchmarks.peers [task ...]"""

import shutil
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
import tea_tasting
from causaldata import nhefs_complete, nsw_mixtape
from formulaic import model_matrix
from ritest import ritest
from scipy import stats

from benchmarks.analyses import experiment
from benchmarks.baseline import Lottery
from benchmarks.common import LOTTERY, colombia, header, machine, race, row
from frtformula import Complete, Posterior, TwoPart, datasets, frt

MILLION = 1_000_000
NSW = "age + educ + black + hisp + marr + nodegree + re74 + re75"
COIN = """
suppressMessages(library(coin)); d <- read.csv(file("stdin"))
test <- function() independence_test(y ~ w, d, distribution = approximate(nresample = %d))
cat(min(replicate(3, system.time(pvalue(test()))[["elapsed"]])))
"""


def report(task, own, name, theirs):
    """Print microseconds per replicate."""
    row(
        task,
        f"{own * 1e6:,.3f}",
        name,
        f"{theirs * 1e6:,.1f}",
        f"{theirs / own:,.1f}",
    )


def compare(task, ours, size, *peers, rounds=3):
    """A peer is (name, call, replicates)."""
    own, *others = race(ours, *(call for _, call, _ in peers), rounds=rounds)
    for (name, _, count), seconds in zip(peers, others, strict=True):
        report(task, own / size, name, seconds / count)


def beside_coin(task, data, size, count):
    """R times its own call, so starting R and reading the data do not count."""
    command = ["Rscript", "-e", (COIN % count).strip().replace("\n", "; ")]
    run = shutil.which("Rscript") and subprocess.run(
        command, input=data.to_csv(), capture_output=True, text=True, check=False
    )
    if not run or run.returncode:
        row(task, "skipped: R's coin is not installed", "", "", "")
        return
    (own,) = race(
        partial(frt, "y ~ w", data, assignment=Complete(), n_resamples=size, workers=1),
        rounds=3,
    )
    report(f"{task}, one thread", own / size, "coin", float(run.stdout) / count)


def lottery():
    data = datasets.load_lottery()
    peer, call = Lottery(data), partial(frt, LOTTERY, data, assignment=TwoPart(), rng=0)
    compare(
        "Lottery, 7 outcomes",
        partial(call, n_resamples=MILLION),
        MILLION,
        ("tuned NumPy", partial(peer.test, 25_000), 25_000),
        ("statsmodels refits", partial(peer.refit, 30), 30),
    )
    curves = "tuned NumPy", partial(peer.curves, 12_500), 12_500
    compare("Lottery, 7 sensitivity curves", call().sensitivity, 100_000, curves)


def nsw():
    data = nsw_mixtape.load_pandas().data.drop(columns="data_id").astype(float)
    arms = [data.loc[data["treat"] == arm, "re78"].to_numpy() for arm in (1, 0)]

    def difference(a, b, axis):
        return a.mean(axis=axis) - b.mean(axis=axis)

    call = partial(frt, data=data, assignment=Complete(), n_resamples=MILLION, rng=0)
    permute = partial(
        stats.permutation_test, vectorized=True, n_resamples=25_000, batch=1000
    )
    scipy = "scipy", partial(permute, arms, difference), 25_000
    compare("NSW", partial(call, "re78 ~ treat"), MILLION, scipy)
    beside_coin(
        "NSW", pd.DataFrame({"y": data.re78, "w": data.treat}), MILLION, 100_000
    )
    formula = f"re78 ~ treat + {NSW}"
    fast = partial(
        pyfixest.feols(formula, data).ritest, "treat", choose_algorithm="fast"
    )
    compare(
        "NSW, 8 covariates",
        partial(call, f"re78 ~ treat | {NSW}"),
        MILLION,
        ("pyfixest", partial(fast, reps=5000), 5000),
        (
            "ritest-python",
            partial(_ritest, data, formula, "treat", reps=3000),
            3000,
        ),
    )


def _ritest(data, formula, w, **options):
    return ritest(
        df=data,
        formula=formula,
        permute_var=w,
        stat=w,
        ci_mode="none",
        n_jobs=1,
        seed=0,
        **options,
    )


def clusters():
    if (data := colombia()) is None:
        row(
            "Colombia",
            "skipped: colombia.csv is not in FRTFORMULA_DATA",
            "",
            "",
            "",
        )
        return
    covariates = "b_dayscorab + miss_b_dayscorab + round2 + round3"
    formula = f"dayscorab ~ b_treat + {covariates} + C(b_pair)"
    peer = partial(
        _ritest, data, formula, "b_treat", strata="b_pair", cluster="b_block", reps=300
    )
    design = Complete("b_pair", "b_block")
    ours = partial(
        frt,
        f"dayscorab ~ b_treat | {covariates}",
        data,
        assignment=design,
        n_resamples=MILLION,
    )
    compare("Colombia, blocks of clusters", ours, MILLION, ("ritest-python", peer, 300))


def doses():
    for rows, size in (500, 500_000), (100_000, 3000):
        data = pd.DataFrame(
            np.random.default_rng(0).normal(size=(rows, 2)), columns=["y", "w"]
        )
        beside_coin(f"A dose, {rows:,} rows", data, size, size // 10)


def outcomes():
    rng, w = np.random.default_rng(0), np.arange(1000) % 2.0
    data = pd.DataFrame(rng.normal(size=(1000, 2000))).add_prefix("y")
    table = data.assign(w=w)

    def numpy():
        y = data.to_numpy() - data.to_numpy().mean(axis=0)
        draws = (rng.permuted(np.tile(w, (1000, 1)), axis=1) for _ in range(10))
        return sum((np.abs(d @ y) >= np.abs(w @ y)).sum(axis=0) for d in draws)

    ours = partial(frt, ". ~ w", table, assignment=Complete())
    compare("2,000 outcomes, 1,000 rows", ours, 9999, ("NumPy and BLAS", numpy, 10_000))


def logistic():
    formula = "death ~ qsmk + sex + race + age + education + smokeintensity + smokeyrs"
    formula += " + exercise + active + wt71"
    table, rng = nhefs_complete.load_pandas().data, np.random.default_rng(0)
    y, x = (np.array(own, float) for own in model_matrix(formula, table))

    def refits():
        for _ in range(100):
            x[:, 1] = rng.permutation(x[:, 1])
            sm.Logit(y, x).fit(disp=0)

    options = {"assignment": Complete(), "statistic": Posterior("binomial")}
    ours = partial(frt, formula.replace("qsmk +", "qsmk |"), table, **options)
    compare("NHEFS deaths, logistic", ours, 9999, ("statsmodels refits", refits, 100))


def ab_test():
    """tea-tasting draws no replicates, and pyfixest's time is scaled up from 32."""
    data = experiment(MILLION)[["y", "w", "x1"]]
    options = {"assignment": Complete(), "estimand": "ATE"}
    tea = tea_tasting.Experiment(y=tea_tasting.Mean("y", "x1"), variant="w")
    fit = partial(pyfixest.feols, "y ~ w + x1", data, vcov="HC1")
    permute = partial(fit().ritest, "w", reps=32, choose_algorithm="fast")
    own, cuped, normal, permuted = race(
        lambda: frt("y ~ w | x1", data, **options).conf_int(),
        partial(tea.analyze, data),
        lambda: fit().confint(),
        permute,
        rounds=2,
    )
    header(
        "1,000,000 rows, one covariate", "Inference", "Seconds", "Times frtformula's"
    )
    for name, kind, seconds in [
        ("frtformula's ATE", "9,999 replicates, with the interval", own),
        ("tea-tasting's CUPED", "Normal approximation", cuped),
        ("pyfixest's `feols`", "Normal approximation", normal),
        ("pyfixest's `ritest`", "9,999 replicates, no interval", permuted * 9999 / 32),
    ]:
        row(name, kind, f"{seconds:.2f}", f"{seconds / own:.3g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    machine("scipy", "statsmodels", "pyfixest", "ritest-python", "tea-tasting")
    header("Task", "frtformula", "Peer", "Peer's time", "Times faster")
    for task in lottery, nsw, clusters, doses, outcomes, logistic, ab_test:
        if task.__name__ in sys.argv[1:] or not sys.argv[1:]:
            task()

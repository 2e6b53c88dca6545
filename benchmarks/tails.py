"""Far tails beside exact values, on simulated data: python -m benchmarks.tails"""

import contextlib
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import LOTTERY, header, machine, row
from frtformula import Complete, Gaussian, TwoPart, datasets, frt
from frtformula.inference import far_tail

SETS = 12


def wilcoxon(rng):
    w = np.arange(120) % 2
    y = rng.normal(size=120) + 1.3 * w
    want = stats.mannwhitneyu(y[w == 1], y[w == 0], method="exact").pvalue
    return {"y": y, "w": w}, {"statistic": "rank"}, want


def fisher(rng):
    w = np.arange(1000) % 2
    y = (rng.random(1000) < 0.1 + 0.15 * w) * 1
    want = stats.fisher_exact(pd.crosstab(w, y), "greater").pvalue
    return {"y": y, "w": w}, {"alternative": "greater"}, want


def sign(rng):
    w, wins = np.arange(200) % 2, rng.random(100) < 0.82
    data = {"y": np.repeat(wins, 2) == w, "w": w, "pair": np.arange(200) // 2}
    return (
        data,
        {"assignment": Complete("pair")},
        stats.binomtest(wins.sum(), 100).pvalue,
    )


def student(n, slope):
    def draw(rng):
        w = rng.normal(size=n)
        y = slope * w + rng.normal(size=n)
        want = stats.pearsonr(w, y, alternative="greater").pvalue
        return (
            {"y": y, "w": w},
            {"assignment": Gaussian(), "alternative": "greater"},
            want,
        )

    return draw


def measure(draw, sampled):
    """Give each data set's exact value, relative error, trust and time."""
    for seed in range(SETS):
        data, options, want = draw(np.random.default_rng(seed))
        result = frt("y ~ w", data, rng=seed, **options)
        unaided = mock.patch.object(far_tail, "_exact", return_value=None)
        with unaided if sampled else contextlib.nullcontext():
            start = time.perf_counter()
            found = result.tail_pvalues().iloc[0]
        yield (
            want,
            abs(found.pvalue / want - 1),
            found.trusted,
            time.perf_counter() - start,
        )


def main():
    warnings.simplefilter("ignore")
    machine("scipy")
    header(
        "Test",
        "Exact p-values",
        "Worst error",
        "Seconds",
        "Sampled: trusted",
        "Their worst error",
        "Seconds",
    )
    for name, draw in {
        "Wilcoxon, 120 rows": wilcoxon,
        "Fisher, 1,000 rows": fisher,
        "Sign, 100 pairs": sign,
        "t, 500 rows": student(500, 0.31),
        "t, 60 rows": student(60, 1.1),
        "t, 30 rows": student(30, 2.0),
    }.items():
        want, error, _, seconds = np.array([*measure(draw, False)]).T
        _, rough, trusted, slower = np.array([*measure(draw, True)]).T
        row(
            name,
            f"{want.min():.0e} to {want.max():.0e}",
            f"{error.max():.0e}",
            f"{np.median(seconds):.2f}",
            f"{trusted.sum():.0f} of {SETS}",
            f"{rough[trusted > 0].max(initial=0):.0%}",
            f"{np.median(slower):.2f}",
        )
    result = frt(LOTTERY, datasets.load_lottery(), assignment=TwoPart(), rng=0)
    start = time.perf_counter()
    table = result.tail_pvalues()
    header("Lottery", *table.index, "Seconds")
    row(
        "Expected in 4,000,000",
        *(f"{4e6 * p:.1f}" for p in table.pvalue),
        f"{time.perf_counter() - start:.1f}",
    )


if __name__ == "__main__":
    main()

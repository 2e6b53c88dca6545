"""The size of the tilted test at the true zeta, in the paper's confounded model."""

import numpy as np
import pandas as pd

from benchmarks.calibration.common import evaluate, percentages
from benchmarks.common import header, row

STRENGTHS = [0.1, 0.3, 0.6, 0.8]


def confounded(family, zeta, seed, n=300):
    """Simulate no effect, and a confounder with correlations of sqrt(zeta) each."""
    x, u, *noises = np.random.default_rng(seed).normal(size=(5, n))
    a, b, c = (np.sqrt(zeta) * u + np.sqrt(1 - zeta) * noise for noise in noises)
    w = {
        "Gaussian": x / 2 + a,
        "Probit": (x / 2 + a > 0) * 1,
        "TwoPart": (x / 2 + a > 0) * np.exp(x / 5 + b / 2),
    }[family]
    return pd.DataFrame({"x": x, "w": w, "y": x + c})


def trial(family, zeta, seed):
    call = f"frt('y ~ w | x', data, assignment={family}())"
    result = evaluate(call, confounded(family, zeta, seed), seed)[0]
    sens = result.sensitivity(n_resamples=100, bounds=(-1, 1), bandwidth=0.5)
    return sens.pvalue_at(zeta).item() <= 0.05


def covers(family, zeta, seed):
    data = confounded(family, zeta, seed)
    call = f"frt('y ~ w | x', data, assignment={family}())"
    result = evaluate(call, data.assign(y=data.y + 0.5 * data.w), seed)[0]
    sens = result.sensitivity(n_resamples=100, bounds=(-1, 1), bandwidth=0.5)
    ends = sens.conf_int(zeta).iloc[0], result.conf_int().iloc[0]
    return [lower <= 0.5 <= upper for lower, upper in ends]


def coverage(pool, sets):
    """Give the coverage of `sens.conf_int(zeta)`, and of the test's own interval."""
    header("Assignment", *(f"zeta = {zeta}" for zeta in STRENGTHS[:3]))
    for family in ("Gaussian", "Probit", "TwoPart"):
        cells = (percentages(pool, covers, sets, family, z) for z in STRENGTHS[:3])
        row(f"`{family}`", *map(" / ".join, cells))


def main(pool, sets):
    header("Assignment", *(f"zeta = {zeta}" for zeta in STRENGTHS))
    for family in ("Gaussian", "Probit", "TwoPart"):
        row(
            f"`{family}`",
            *(percentages(pool, trial, sets, family, z)[0] for z in STRENGTHS),
        )
    coverage(pool, sets)

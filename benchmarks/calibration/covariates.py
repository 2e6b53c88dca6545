"""Size, power and the estimate for every way to name covariates."""

import numpy as np
import pandas as pd

from benchmarks.calibration.common import evaluate, percentages, rejects
from benchmarks.common import header, row

EFFECT = -0.4
CALLS = [
    "frt('y ~ w | x', data)",
    "frt('y ~ w | .', data)",
    "frt('y ~ w', data, assignment='w ~ x')",
    "frt('y ~ w', data, assignment=Probit('w ~ x'))",
    "frt('y ~ w | x', data, assignment='w ~ x')",
    "frt('y ~ w | z', data, assignment='w ~ x')",
]


def trial(call, seed):
    x, z, a, b = np.random.default_rng(seed).normal(size=(4, 300))
    null = pd.DataFrame({"x": x, "z": z, "w": (x + a > 0) * 1, "y": x + b})
    real = evaluate(call, null.assign(y=null.y + EFFECT * null.w), seed)[0]
    return (
        rejects(call, null, seed),
        real.pvalue <= 0.05,
        real.tidy().estimate[0] / EFFECT,
    )


def main(pool, sets):
    header("Call", "Rejects", "Power", "Estimate, in % of the effect")
    for call in CALLS:
        row(f"`{call}`", *percentages(pool, trial, sets, call))

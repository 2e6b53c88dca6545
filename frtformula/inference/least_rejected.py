"""The estimate that goes with any test: the effect that it rejects least.

This is Hodges and Lehmann's (1963) rule. It serves a statistic that the user wrote, of which
nothing is known but its p-values.
"""

import numpy as np

from ..engine.counting import count
from ..engine.ranges import Engine
from ..estimators.choose import least_squares
from ..statistics.base import Evaluator, Statistic

_ROUNDS, _POINTS = 3, 9


def least_rejected(
    statistic: Statistic,
    evaluator: Evaluator,
    outcome: int,
    ends: tuple[float, float],
    engine: Engine,
) -> tuple[float, float]:
    """Give the estimate and its standard error, from the `ends` of the 95% interval.

    A one-sided test rejects ever less on one side, so its estimate is where p is one half.
    The error is Lehmann's (1963): that of a normal estimate with this interval.
    """

    def pvalues(effects: np.ndarray) -> np.ndarray:
        shifted = evaluator.setting.select([outcome] * len(effects), effects)
        return count(statistic._prepare(shifted), engine).tally.pvalues

    lower, upper = ends
    if np.isnan(lower):
        return np.nan, np.nan
    plain = least_squares(evaluator.setting)
    reach = 10 * plain.classical_std_errors[0, outcome]
    if np.isinf(lower) == np.isinf(upper):
        around = plain.estimates[0, outcome] + np.array([-reach, reach])
        low, high = ends if np.isfinite(lower) else around
        for _ in range(_ROUNDS):
            effects = np.linspace(low, high, _POINTS)
            best = np.flatnonzero((p := pvalues(effects)) == p.max())
            low, high = effects[np.clip([best[0] - 1, best[-1] + 1], 0, _POINTS - 1)]
        error = (upper - lower) / 3.92 if np.isfinite(lower) else np.nan
        return effects[best[[0, -1]]].mean(), error
    end, side = (lower, 1) if np.isfinite(lower) else (upper, -1)
    while pvalues(np.array([end + side * reach]))[0] < 0.5:
        reach *= 10
        if reach > 1e7 * plain.classical_std_errors[0, outcome] or not reach:
            return np.nan, np.nan
    near, far = end, end + side * reach
    for _ in range(4 * _ROUNDS):
        middle = (near + far) / 2
        near, far = (
            (middle, far) if pvalues(np.array([middle]))[0] < 0.5 else (near, middle)
        )
    return far, abs(far - end) / 1.645

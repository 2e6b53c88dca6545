"""Confidence sets by a search over effects, for any statistic."""

from collections.abc import Callable

import numpy as np

from ..estimators.choose import least_squares
from ..linear.span import norms
from ..statistics.base import Evaluator

Pieces = list[tuple[float, float]]


def search(
    evaluator: Evaluator, outcome: int, accepts: Callable[[np.ndarray], np.ndarray]
) -> Pieces:
    """Scan effects out to a million standard errors, then close in on each edge."""
    setting, fit = evaluator.setting, evaluator.setting.fit
    estimate = evaluator.estimator.estimates[0, outcome]
    unit = (
        least_squares(setting).classical_std_errors[0, outcome] or abs(estimate) or 1.0
    )
    if np.isnan(estimate):  # The instrument does not move the dose at all.
        estimate, unit = 0.0, fit.y_norm[outcome] / norms(fit.dose_residual(outcome))[0]

    def accepted(steps: np.ndarray) -> np.ndarray:
        return accepts(estimate + unit * steps)

    reach = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, *np.geomspace(3, 80, 13), 1e3, 1e6])
    grid = np.concatenate([-reach[::-1], [0.0], reach])
    if not (inside := accepted(grid)).any():
        # Outliers can pull the estimate, and swell its error, far from a rank's set.
        around = _around_median_slope(fit.w[:, 0], fit.unshifted[:, outcome], reach)
        grid = np.union1d(grid, (around - estimate) / unit)
        inside = accepted(grid)
    edges = np.flatnonzero(np.diff(inside))
    good = np.where(inside[edges], grid[edges], grid[edges + 1])
    bad = np.where(inside[edges], grid[edges + 1], grid[edges])
    shares = np.array([0.5]) if evaluator.slow else np.arange(1, 4) / 4
    for _ in range(60):
        scale = min(1.0, float(np.ptp(good))) if len(good) > 1 else 1.0
        if (np.abs(bad - good) <= 1e-5 * max(scale, 1e-7) + 1e-12 * np.abs(good)).all():
            break
        points = np.column_stack(
            [good, good[:, None] + np.outer(bad - good, shares), bad]
        )
        answers = accepted(points[:, 1:-1].ravel()).reshape(len(edges), -1)
        last = np.where(answers, np.arange(1, len(shares) + 1), 0).max(axis=1)
        good, bad = (points[np.arange(len(edges)), last + j] for j in (0, 1))
    ends = (estimate + unit * good).tolist()
    if inside[0]:
        ends.insert(0, -np.inf)
    if inside[-1]:
        ends.append(np.inf)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _around_median_slope(w: np.ndarray, y: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Give a second grid of effects, about a slope that resists outliers."""
    pairs = np.random.default_rng(0).integers(len(w), size=(2, 20_000))
    run = w[pairs[0]] - w[pairs[1]]
    slopes = (y[pairs[0]] - y[pairs[1]])[run != 0] / run[run != 0]
    if not len(slopes):
        return slopes
    low, middle, high = np.quantile(slopes, [0.25, 0.5, 0.75])
    steps = np.concatenate([-reach, [0.0], reach]) * (high - low) / np.sqrt(len(w))
    return middle + steps

"""Confidence sets by a search over effects, for any statistic."""

from collections.abc import Callable

import numpy as np

from ..estimators.choose import least_squares
from ..estimators.hodges_lehmann import median_slope
from ..linear.span import norms
from ..statistics.base import Evaluator
from ..statistics.polynomials import Polynomial

Pieces = list[tuple[float, float]]


# Multiples of the standard error that are tried first, in small and in large samples.
_REACH = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, *np.geomspace(3, 80, 13), 1e3, 1e6])
_SHORT_REACH = np.array([1.2, 3, 10, 1e6])
# With so many units and no instrument, the p-value falls smoothly on either side.
_LARGE = 5000


def search(
    evaluator: Evaluator, outcome: int, margins: Callable[[np.ndarray], np.ndarray]
) -> Pieces:
    """Scan effects out to a million standard errors, then close in on each edge.

    `margins` is positive at the effects that are accepted, and else negative. In a large
    sample its size says how near an edge is.
    """
    setting, fit = evaluator.setting, evaluator.setting.fit
    is_polynomial = isinstance(evaluator, Polynomial)
    estimator = evaluator.own_estimator if is_polynomial else evaluator.estimator
    estimate = estimator.estimates[0, outcome]
    unit = (
        least_squares(setting).classical_std_errors[0, outcome] or abs(estimate) or 1.0
    )
    if np.isnan(estimate):  # The instrument does not move the dose at all.
        estimate, unit = 0.0, fit.y_norm[outcome] / norms(fit.dose_residual(outcome))[0]
    is_smooth = (
        evaluator.is_t
        and not fit.dose_residuals
        and setting.smallest_arm() >= _LARGE // 2
    )

    def at(steps: np.ndarray) -> np.ndarray:
        return margins(estimate + unit * steps.ravel()).reshape(steps.shape)

    for reach in (_SHORT_REACH, _REACH) if is_smooth else (_REACH,):
        grid = np.concatenate([-reach[::-1], [0.0], reach])
        if ((values := at(grid)) > 0).any():
            break
    else:
        # Outliers can pull the estimate, and swell its error, far from a rank's set.
        slope, scale = median_slope(fit.w[:, 0], fit.unshifted[:, outcome])
        around = slope + scale * np.concatenate([-_REACH, [0.0], _REACH])
        grid = np.union1d(grid, (around - estimate) / unit)
        values = at(grid)
    if not (values > 0).any():
        # With many ties, the only effect that is accepted can be a single point.
        point = evaluator.own_estimator.estimates[0, outcome]
        is_accepted = np.isfinite(point) and margins(np.array([point]))[0] > 0
        return [(float(point), float(point))] if is_accepted else []
    inside = values > 0
    edges = np.flatnonzero(np.diff(inside))
    sides = np.column_stack([edges + ~inside[edges], edges + inside[edges]])
    shares = np.array([0.5]) if evaluator.slow else np.arange(1, 4) / 4
    ends = (
        estimate + unit * _edges(at, grid[sides], values[sides], shares, is_smooth)
    ).tolist()
    if inside[0]:
        ends.insert(0, -np.inf)
    if inside[-1]:
        ends.append(np.inf)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _edges(
    at: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    values: np.ndarray,
    shares: np.ndarray,
    is_smooth: bool,
) -> np.ndarray:
    """Narrow each pair of `points`, the accepted one first, and give the accepted ones.

    Each step tries some `shares` of the way between them. If the margin is smooth, it tries
    either side of where a straight line is zero, for as long as that brackets the edge.
    """
    rows, trusts_line = np.arange(len(points))[:, None], np.full(len(points), is_smooth)
    for step in range(60):
        good, width = points[:, 0], points[:, 1] - points[:, 0]
        scale = min(1.0, float(np.ptp(good))) if len(good) > 1 else 1.0
        if (np.abs(width) <= 1e-5 * max(scale, 1e-7) + 1e-12 * np.abs(good)).all():
            break
        tried = np.tile(shares, (len(points), 1))
        if is_smooth:
            with np.errstate(invalid="ignore"):
                guess = np.nan_to_num(
                    values[:, :1] / (values[:, :1] - values[:, 1:]), nan=0.5
                )
            near = (guess + np.array([-1, 1]) * (0.004 if step else 0.02)).clip(
                1e-3, 0.999
            )
            tried = np.where(trusts_line[:, None], near, [1 / 3, 2 / 3])
        inner = good[:, None] + width[:, None] * tried
        points = np.column_stack([good, inner, points[:, 1]])
        values = np.column_stack([values[:, 0], at(inner), values[:, 1]])
        last = np.where(values > 0, np.arange(values.shape[1]), 0).max(axis=1)
        points, values = (own[rows, last[:, None] + [0, 1]] for own in (points, values))
        trusts_line = ~trusts_line | (
            np.abs(points[:, 1] - points[:, 0]) < np.abs(width) / 3
        )
    return points[:, 0]

"""Maximum likelihood by Newton's method, at ease with separation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....errors import FRTError
from ....linear.span import Span, WeightedLeastSquares, inverse_root

# A point's log-likelihood, its gradient, and minus its second derivative.
_Reading = tuple[float, np.ndarray, np.ndarray]
Objective = Callable[[np.ndarray], _Reading]

# A treatment with a fitted probability this close to 1 is fixed by the covariates.
CERTAIN = 1e-8
# From this many rows on, a pass over them costs more than a small fit of its own.
_LONG = 50_000


def maximise(
    point: np.ndarray, objective: Objective, solve: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb until the likelihood stops rising; give the point, gradient and curvature.

    Under separation the maximum is at infinity, but the likelihood and the fitted
    probabilities still converge, and they are all that a replicate needs.
    """
    with np.errstate(all="ignore"):
        value, gradient, curvature = objective(point)
        for _ in range(300):
            step = solve(point, gradient, curvature)
            if gradient @ step < 1e-10 + 1e-18 * abs(value):
                return point, gradient, curvature
            for _ in range(60):
                trial = objective(point + step)
                if (
                    trial[0] >= value - 1e-13 * abs(value)
                    and np.isfinite(trial[2]).all()
                ):
                    break
                step = step / 2
            else:
                break
            if trial[1] @ step > 0.3 * (gradient @ step):
                step, trial = _stretched(point, step, trial, objective)
            point = point + step
            value, gradient, curvature = trial
    raise FRTError(
        "The assignment model's fit did not converge. Give it fewer covariates, or "
        "tame extreme values with log() or a spline."
    )


def _stretched(
    point: np.ndarray, step: np.ndarray, reached: _Reading, objective: Objective
) -> tuple[np.ndarray, _Reading]:
    """Double a step while the likelihood still rises at its end.

    Under separation, a plain step takes off only 1 - 1/e of the slope.
    """
    for _ in range(5):
        if reached[1] @ step < 1e-11:
            break
        value, gradient, curvature = further = objective(point + 2 * step)
        is_higher = value >= reached[0] - 1e-13 * abs(reached[0])
        if not (is_higher and gradient @ step >= 0 and np.isfinite(curvature).all()):
            break
        step, reached = 2 * step, further
    return step, reached


def fit_index(
    span: Span,
    start: np.ndarray,
    objective: Objective,
    on_rows: Callable[[np.ndarray], Objective] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximise over a linear predictor in `span`, with derivatives by unit.

    `on_rows` gives the objective of some rows alone, which speeds long data up.
    """

    def solve(point: np.ndarray, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
        fit = WeightedLeastSquares(span, weights)
        step = fit.solve(score)
        if on_rows is None or len(step) < _LONG or span.effects.rank > 1:
            return step
        if (largest := np.abs(step).max()) < 0.05:
            return step
        moves = np.abs(step) > 0.02 * largest
        # A longer step moves further rows too far for the quadratic, so they join.
        while len(rows := np.flatnonzero(moves)) <= len(step) // 20:
            step = _local_step(fit, score, rows, point[rows], on_rows(rows))
            if moves[far := np.abs(step) > 0.05].all():
                break
            moves |= far
        return step

    return maximise(start, objective, solve)


def _local_step(
    fit: WeightedLeastSquares,
    score: np.ndarray,
    rows: np.ndarray,
    start: np.ndarray,
    own: Objective,
) -> np.ndarray:
    """Maximise the likelihood of some `rows`, plus the quadratic that stands for the rest.

    A separated corner takes a dozen steps, which then need no pass over all the rows.
    """
    basis, centre = fit.span.basis, fit.centres[0]
    # In these coordinates, the information of all the rows is the identity.
    unit = np.sqrt(fit.inverse[0])
    z = np.column_stack([np.full(len(rows), unit), (basis[rows] - centre) @ fit.root])
    others = score.copy()
    others[rows] = 0
    total = others.sum()
    slope = np.append(unit * total, (others @ basis - total * centre) @ fit.root)
    shares, axes = np.linalg.eigh((z.T * fit.weights[rows]) @ z)
    bend = (axes * np.maximum(1 - shares, 1e-12)) @ axes.T

    def objective(b: np.ndarray) -> _Reading:
        value, gradient, weights = own(start + z @ b)
        value += slope @ b - b @ bend @ b / 2
        return value, gradient @ z + slope - bend @ b, (z.T * weights) @ z + bend

    best = fit_vector(np.zeros(len(slope)), objective)[0]
    slopes = fit.root @ best[1:]
    return basis @ slopes + (unit * best[0] - centre @ slopes)


def fit_vector(
    start: np.ndarray, objective: Objective
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise over parameters; give them and a root of their covariance."""

    def solve(_: Any, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        root = inverse_root(information)
        return root @ (gradient @ root)

    point, _, information = maximise(start, objective, solve)
    # What separation leaves undetermined has next to no information, and is held.
    return point, inverse_root(information, 1e-6)

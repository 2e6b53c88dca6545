"""Maximum likelihood by Newton's method, at ease with separation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....errors import FRTError
from ....linear.span import Span, Weighted, inverse_root

# A point's log-likelihood, its gradient, and minus its second derivative.
_Reading = tuple[float, np.ndarray, np.ndarray]
Objective = Callable[[np.ndarray], _Reading]

# A treatment with a fitted probability this close to 1 is fixed by the covariates.
CERTAIN = 1e-8


def maximise(
    point: np.ndarray, objective: Objective, solve: Callable[[Any, Any], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb until the likelihood stops rising; give the point, gradient and curvature.

    Under separation the maximum is at infinity, but the likelihood and the fitted
    probabilities still converge, and they are all that a replicate needs.
    """
    with np.errstate(all="ignore"):
        value, gradient, curvature = objective(point)
        for _ in range(300):
            step = solve(gradient, curvature)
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
    span: Span, start: np.ndarray, objective: Objective
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximise over a linear predictor in `span`, with derivatives by unit."""
    return maximise(start, objective, lambda score, w: Weighted(span, w).solve(score))


def fit_vector(
    start: np.ndarray, objective: Objective
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise over parameters; give them and a root of their covariance."""

    def solve(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        root = inverse_root(information)
        return root @ (gradient @ root)

    point, _, information = maximise(start, objective, solve)
    # What separation leaves undetermined has next to no information, and is held.
    return point, inverse_root(information, 1e-6)

"""The arguments of a sensitivity analysis, checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Seed, number, seed_from, whole_number
from ..engine.problem import Problem
from ..errors import FRTError
from ..learners import Learner, check_learner


@dataclass(frozen=True, kw_only=True)
class CurveOptions:
    """The level, the replicates for each curve, and how the curves are laid out."""

    alpha: float
    size: int
    bounds: tuple[float, float] | None
    bandwidth: float | None
    learner: Learner | None
    seed: int

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        alpha: float,
        size: int | None,
        bounds: tuple[float, float] | None,
        bandwidth: float | None,
        learner: Learner | None,
        rng: Seed,
    ) -> CurveOptions:
        """Check the user's arguments, and fill in the defaults."""
        if size is None:
            costly = problem.evaluator.slow or problem.frame.nobs > 200_000
            size = 30_000 if costly else 100_000
        if learner is not None:
            check_learner(learner)
        return cls(
            alpha=number("alpha", alpha, 0, 1),
            size=whole_number("n_resamples", size, 100),
            bounds=None if bounds is None else _bounds(bounds),
            bandwidth=None
            if bandwidth is None
            else number("bandwidth", bandwidth, 0, 2),
            learner=learner,
            seed=problem.plan.seed if rng is None else seed_from(rng),
        )


def _bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = (number("bounds", end) for end in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (-1 <= low <= 0 <= high <= 1 and low < high):
        raise FRTError(
            "bounds= must be a pair (low, high) between -1 and 1 that includes 0, such "
            f"as (-0.3, 0.3), not {bounds!r}."
        )
    return low, high

"""The constant effects that some confounder, up to a given strength, would leave standing.

An effect tau is tested as no effect on ``y - tau * w``, with the assignment tilted toward
that outcome's own residual. The p-value rises with the strength, so the strongest confounder
of each sign is the one to try.
"""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..engine.problem import Problem
from ..engine.ranges import Engine
from ..linear.span import norms
from .confounding import pvalues_at, tracks

# Ends are found to this many standard errors, and are infinite beyond _FARTHEST.
_TOLERANCE, _FARTHEST = 0.005, 1e5


class Widener:
    """Moves the ends of one outcome's interval outward, as the confounder grows."""

    def __init__(
        self,
        problem: Problem,
        outcome: int,
        engine: Engine,
        *,
        alpha: float,
        learner: Any,
        key: int,
    ) -> None:
        self._problem, self._outcome, self._engine = problem, outcome, engine
        self._alpha, self._learner, self._key = alpha, learner, key
        fit = problem.setting.fit
        # The effect whose own part in the outcome is as large as the noise.
        self._natural = fit.y_norm[outcome] / norms(fit.dose_residual(outcome))[0]
        error = problem.evaluator.estimator.std_errors[0, outcome]
        self._error = error if error > 0 else 1e-3 * self._natural

    def _margin(self, zeta: float, tau: float) -> float:
        """Give a number that is positive where tau stands, and is nearly linear in it."""
        problem = self._problem.alone(self._outcome, tau)
        (own,), size = (
            tracks(problem, self._learner, self._key),
            problem.plan.n_resamples,
        )
        p = max(pvalues_at(own, self._engine, z, size).max() for z in (-zeta, zeta))
        gap = ndtri(min(p, 1 - 0.5 / size)) - ndtri(self._alpha)
        return float(gap) if p > self._alpha else min(float(gap), -1e-9)

    def end(self, zeta: float, start: float, side: int) -> float:
        """Find the last effect that stands, going from `start` toward `side`."""
        from scipy.optimize import brentq

        margin = functools.cache(lambda step: self._margin(zeta, start + side * step))
        if not np.isfinite(start) or margin(0.0) < 0:
            return start
        near, far = 0.0, 1.2 * zeta * self._natural + 0.5 * self._error
        while margin(far) > 0:
            near, far = far, 2 * far
            if far > _FARTHEST * self._error:
                return side * np.inf
        return start + side * brentq(margin, near, far, xtol=_TOLERANCE * self._error)

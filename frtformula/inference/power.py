"""The chance that the test rejects a constant effect, under the study's own assignment.

The outcome without treatment is taken to be the observed one, less its estimated effect.
Each replicate in turn plays the observed assignment: it adds the effect to that outcome,
and is ranked among the replicates beside it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..engine.problem import Problem
from ..engine.ranges import Engine
from ..estimators.choose import least_squares
from ..kernels.workspace import Workspace
from ..sampling.draws import Draws
from ..sampling.replicates import Replicates
from ..statistics.coefficient import Coefficient
from ..statistics.posterior import Posterior
from ..statistics.robust import Robust
from .estimates import coefficients

# Replicates in a set that is ranked together, and the number of sets.
_SET, _SETS, _SLOW_SET = 800, 6, 400
# Numbers that are written out at once; the largest design that is listed.
_HELD, _LISTED = 2**22, 2000
# With this many rows and units, an effect adds nothing to the spread of the replicates.
_MANY_ROWS, _MANY_UNITS = 10_000, 1000


@dataclass(frozen=True)
class _Rejections:
    """Gives the chance of rejecting in each set of replicates."""

    problem: Problem
    replicates: Replicates
    outcome: int
    baseline: np.ndarray
    effect: float
    alpha: float

    def _outcomes(self, first: int, size: int, work: Workspace) -> np.ndarray:
        batches = Draws(self.problem.key, first, size, work).batches(self.replicates)
        dose = np.concatenate([tiles.dense()[:, :, 0] for tiles in batches])[:size].T
        setting = self.problem.setting
        if (bottom := setting.ratios.get(setting.outcomes[self.outcome])) is not None:
            weights = (
                bottom
                if setting.fit.x.weights is None
                else bottom * setting.fit.x.weights
            )
            dose = dose - np.average(dose, 0, weights)
            dose *= (bottom / np.average(bottom, weights=setting.fit.x.weights))[
                :, None
            ]
        return self.baseline[:, None] + self.effect * np.nan_to_num(
            dose, posinf=0, neginf=0
        )

    def __call__(self, first: int, size: int, work: Workspace) -> float:
        setting = self.problem.setting
        weights = self.replicates.weights(first, size)
        weights = np.ones(size) if weights is None else weights
        step, pvalues = max(_HELD // len(self.baseline) // 16, 1) * 16, []
        for start in range(0, size, step):
            y = self._outcomes(first + start, min(step, size - start), work)
            names = (setting.outcomes[self.outcome],) * y.shape[1]
            own = replace(
                setting,
                fit=setting.fit.on(y),
                outcomes=names,
                ratios={},
                replicates=self.replicates,
            )
            scores = self.problem.prepare(own).scores(
                Draws(self.problem.key, first, size, work)
            )
            observed = np.diagonal(scores, start)
            low = observed - 1e-9 * (
                1 + np.abs(np.nan_to_num(observed, posinf=0, neginf=0))
            )
            p = (scores >= low[:, None]) @ weights / (~np.isnan(scores) @ weights)
            pvalues.append(np.where(np.isnan(observed), np.nan, p))
        p = np.concatenate(pvalues)
        return float(weights @ (p <= self.alpha + 1e-12) / (weights @ ~np.isnan(p)))


class Power:
    """The power for one outcome."""

    def __init__(
        self, problem: Problem, outcome: int, alpha: float, engine: Engine
    ) -> None:
        self._problem, self._outcome, self._alpha, self._engine = (
            problem,
            outcome,
            alpha,
            engine,
        )
        plain = least_squares(problem.setting.select([outcome], problem.plan.null))
        fit = plain.fit
        dose = fit.w if fit.doses[0] is None else fit.doses[0]
        self._baseline = (fit.y - dose @ plain.excess)[:, 0]
        self.unit = float(
            problem.evaluator.estimator.std_errors[0, outcome]
            or plain.classical_std_errors[0, 0]
            or 1.0
        )
        self._noise: np.ndarray | None = None
        statistic = problem.plan.statistic
        is_large = (
            fit.nobs >= _MANY_ROWS and problem.replicates.sampler.units >= _MANY_UNITS
        )
        is_linear = statistic == Posterior() or isinstance(
            statistic, Coefficient | Robust
        )
        if fit.nobs > len(fit.w) or (is_large and is_linear):
            bare = fit.on(self._baseline[:, None])
            noise = coefficients(problem, bare, engine, problem.size)[0][0, 0]
            self._noise = noise[np.isfinite(noise)]

    def at(self, effect: float) -> float:
        """Give the chance of rejecting the test's null, if `effect` is true."""
        problem, gap = self._problem, effect - self._problem.plan.null
        if not problem.exact and (problem.size + 1) * self._alpha < 1:
            return 0.0
        if self._noise is not None:
            sign, noise = problem.setting.sign, self._noise
            null, real = (sign * v if sign else np.abs(v) for v in (noise, noise + gap))
            return float(np.mean(real > np.quantile(null, 1 - self._alpha)))
        replicates, size, sets = problem.replicates, problem.size, 1
        if not problem.exact or size > _LISTED:
            replicates, is_slow = problem.random_replicates(), problem.evaluator.slow
            size, sets = (_SLOW_SET, 1) if is_slow else (_SET, _SETS)
            # A small level needs a larger set, for a p-value to be able to reach it.
            growth = int(np.ceil(10 / (self._alpha * size)))
            size, sets = size * growth, max(sets // growth, 1)
        task = _Rejections(
            problem, replicates, self._outcome, self._baseline, gap, self._alpha
        )
        return float(np.mean([*self._engine.run(task, sets * size, step=size)]))

    def detectable(self, power: float) -> float:
        """Find the effect nearest the null that has this power, or an infinite one."""
        from scipy.optimize import brentq

        side = -1 if self._problem.setting.sign < 0 else 1

        @functools.cache
        def shortfall(steps: float) -> float:
            return self.at(self._problem.plan.null + side * steps * self.unit) - power

        near, far = 0.0, 2.0
        while shortfall(far) < 0:
            near, far = far, far * (1.7 if far < 20 else 10)
            if far > 1e4:
                return side * np.inf
        steps = 0.0 if shortfall(near) >= 0 else brentq(shortfall, near, far, xtol=0.01)
        return self._problem.plan.null + side * steps * self.unit

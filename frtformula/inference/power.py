"""The probability that the test rejects a constant effect, under the study's own assignment.

The outcome without treatment is taken to be the observed one, less its estimated effect.
Each replicate in turn plays the observed assignment: it adds the effect to that outcome,
and is ranked among the replicates beside it.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.ranges import Engine
from ..estimators.choose import least_squares
from ..sampling.batch import Draws
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..statistics.linear import directed
from .estimates import replicate_coefficients

# Replicates in a set that is ranked together, and the number of sets.
_SET, _SETS, _SLOW_SET = 800, 6, 400
# Numbers that are written out at once; the largest design that is listed.
_HELD, _LISTED = 2**22, 2000
# With this many rows and units, an effect adds nothing to the variance of the replicates.
_MANY_ROWS, _MANY_UNITS = 10_000, 1000


def _doses(setting: Setting, draws: Draws) -> np.ndarray:
    """Give what a unit of effect adds to the one outcome: ``[row, replicate]``."""
    batches = setting.replicates.batches(draws)
    dose = np.concatenate([tiles.dense()[:, :, 0] for tiles in batches])[: draws.size].T
    if (bottom := setting.ratios.get(setting.outcomes[0])) is not None:
        weights = setting.fit.weights
        dose = dose - np.average(dose, 0, bottom * weights)
        dose *= (bottom / np.average(bottom, weights=weights))[:, None]
    return np.nan_to_num(dose, posinf=0, neginf=0)


def _pvalues(
    statistic: Statistic, setting: Setting, gaps: np.ndarray, draws: Draws
) -> tuple[np.ndarray, np.ndarray]:
    """Give each replicate's p-value within its set, at each effect, and their weights.

    The setting's outcome has no effect in it, and `gaps` are the effects beyond the null.
    """
    masses = setting.replicates.masses(draws.first, draws.size)
    masses = np.ones(draws.size) if masses is None else masses
    step = max(_HELD // len(setting.rows) // 16, 1) * 16
    pvalues = np.empty((len(gaps), draws.size))
    for start in range(0, draws.size, step):
        size = min(step, draws.size - start)
        dose = _doses(setting, replace(draws, first=draws.first + start, size=size))
        for gap, out in zip(gaps, pvalues[:, start : start + size], strict=True):
            fit = setting.fit.on(setting.fit.unshifted + gap * dose)
            own = replace(setting, fit=fit, outcomes=setting.outcomes * size, ratios={})
            scores = statistic._prepare(own).scores(draws)
            observed = np.diagonal(scores, start)
            low = observed - 1e-9 * (
                1 + np.abs(np.nan_to_num(observed, posinf=0, neginf=0))
            )
            p = (scores >= low[:, None]) @ masses / (~np.isnan(scores) @ masses)
            out[:] = np.where(np.isnan(observed), np.nan, p)
    return pvalues, masses


class Power:
    """The power for one outcome. `unit` is the standard error of its estimate."""

    def __init__(
        self,
        statistic: Statistic,
        evaluator: Evaluator,
        outcome: int,
        alpha: float,
        engine: Engine,
    ) -> None:
        self._statistic, self._alpha, self._engine = statistic, alpha, engine
        setting, self._is_slow = evaluator.setting.select([outcome]), evaluator.slow
        fit, plain = setting.fit, least_squares(setting)
        dose = fit.w if fit.doses[0] is None else fit.doses[0]
        self._setting = replace(setting, fit=fit.on(fit.y - dose @ plain.excess))
        self.null = float(fit.null[0])
        std_error = evaluator.estimator.std_errors[0, outcome]
        self.unit = float(std_error or plain.classical_std_errors[0, 0] or 1.0)
        self._noise: np.ndarray | None = None
        is_large = (
            fit.nobs >= _MANY_ROWS and setting.replicates.sampler.units >= _MANY_UNITS
        )
        if setting.source.is_remote or (is_large and evaluator.follows_coefficient):
            noise = replicate_coefficients(self._setting, engine, setting.size)[0][0, 0]
            self._noise = noise[np.isfinite(noise)]

    def at(self, effects: Sequence[float] | np.ndarray) -> np.ndarray:
        """Give the probability of rejecting the test's null, if each of `effects` is true."""
        setting = self._setting
        alpha = self._alpha
        gaps = np.subtract(effects, self.null)
        if not setting.exact and (setting.size + 1) * alpha < 1:
            return np.zeros(len(gaps))
        if (noise := self._noise) is not None:
            critical = np.quantile(directed(noise, setting.sign), 1 - alpha)
            shifted = (directed(noise + gap, setting.sign) for gap in gaps)
            return np.array([np.mean(own > critical) for own in shifted])
        size, sets = setting.size, 1
        if not setting.exact or size > _LISTED:
            setting = replace(setting, replicates=setting.replicates.drawn)
            size, sets = (_SLOW_SET, 1) if self._is_slow else (_SET, _SETS)
            # A small level needs a larger set, for a p-value to be able to reach it.
            growth = int(np.ceil(10 / (alpha * size)))
            size, sets = size * growth, max(sets // growth, 1)
        task = functools.partial(_pvalues, self._statistic, setting, gaps)
        shares = [
            [masses @ (p <= alpha + 1e-12) / (masses @ ~np.isnan(p)) for p in pvalues]
            for pvalues, masses in self._engine.run(
                task, setting.key, sets * size, step=size
            )
        ]
        return np.mean(shares, axis=0)

    def detectable(self, power: float) -> float:
        """Find the effect nearest the null that has this power, or an infinite one."""
        from scipy.optimize import brentq

        side = -1 if self._setting.sign < 0 else 1

        @functools.cache
        def shortfall(steps: float) -> float:
            return self.at([self.null + side * steps * self.unit])[0] - power

        near, far = 0.0, 2.0
        while shortfall(far) < 0:
            near, far = far, far * (1.7 if far < 20 else 10)
            if far > 1e4:
                return side * np.inf
        steps = 0.0 if shortfall(near) >= 0 else brentq(shortfall, near, far, xtol=0.01)
        return self.null + side * steps * self.unit

"""The probability that the test rejects a constant effect, under the study's own assignment.

The outcome without treatment is taken to be the observed one, less its estimated effect.
Each replicate in turn plays the observed assignment: it adds the effect to that outcome,
and is ranked among the replicates beside it. A binary outcome stays binary.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..engine.ranges import Engine
from ..estimators.base import EstimandEstimator
from ..estimators.choose import least_squares
from ..estimators.staggered import Staggered
from ..sampling.batch import Draws
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..statistics.linear import directed
from .binary_outcome import BinaryOutcome
from .estimates import replicate_coefficients

# Replicates in a set that is ranked together, and the number of sets.
_SET, _SETS, _SLOW_SET = 800, 6, 400
# Numbers that are written out at once; the largest design that is listed.
_HELD, _LISTED = 2**22, 2000
# With this many rows and units, an effect adds nothing to the variance of the replicates.
_MANY_ROWS, _MANY_UNITS = 10_000, 1000


# From an effect, ``doses[row, replicate]`` and the first replicate's number, to the outcomes
# that those replicates would have had, less the effect under the null.
Outcomes = Callable[[float, np.ndarray, int], np.ndarray]


def _shifted(untreated: np.ndarray, null: float) -> Outcomes:
    return lambda effect, doses, first: untreated + (effect - null) * doses


def _flipped(
    binary: BinaryOutcome, y: np.ndarray, null: float, seed: list[int]
) -> Outcomes:
    def outcomes(effect: float, doses: np.ndarray, first: int) -> np.ndarray:
        # Every effect gets the same random numbers, so that the power curve is smooth.
        uniforms = np.random.default_rng([*seed, first]).random(
            (2, *doses.shape), np.float32
        )
        return binary.redrawn(y, doses, effect, uniforms) - null * doses

    return outcomes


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
    statistic: Statistic,
    setting: Setting,
    outcomes: Outcomes,
    effects: np.ndarray,
    draws: Draws,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each replicate's p-value within its set, at each effect, and their weights."""
    masses = setting.replicates.weights(draws)
    step = max(_HELD // len(setting.rows) // 16, 1) * 16
    pvalues = np.empty((len(effects), draws.size))
    for start in range(0, draws.size, step):
        size = min(step, draws.size - start)
        dose = _doses(setting, replace(draws, first=draws.first + start, size=size))
        for effect, out in zip(effects, pvalues[:, start : start + size], strict=True):
            fit = setting.fit.on(outcomes(effect, dose, draws.first + start))
            own = replace(setting, fit=fit, outcomes=setting.outcomes * size, ratios={})
            scores = statistic._prepare(own).scores(draws)
            observed = np.diagonal(scores, start)
            low = observed - 1e-9 * (
                1 + np.abs(np.nan_to_num(observed, posinf=0, neginf=0))
            )
            p = (scores >= low[:, None]) @ masses / (~np.isnan(scores) @ masses)
            out[:] = np.where(np.isnan(observed), np.nan, p)
    return pvalues, masses


def _own_noise(
    statistic: Statistic, setting: Setting, binary: BinaryOutcome | None, engine: Engine
) -> np.ndarray:
    """Give draws of an average effect's error: its replicates' t times its standard error.

    Each arm thus keeps the variance that it was seen to have. That of a `binary` outcome
    follows from its rate, so there the draws are the replicates' own estimates.
    """
    setting = replace(setting, replicates=setting.replicates.drawn)
    estimator = statistic._prepare(setting).estimator
    assert isinstance(estimator, EstimandEstimator)
    centred = estimator.centred()

    def errors(draws: Draws) -> np.ndarray:
        own, variances = centred(draws)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                own
                if binary
                else own / np.sqrt(variances) * estimator.std_errors[..., None]
            )

    noise = np.concatenate([*engine.run(errors, setting.key, _SET * _SETS)], axis=None)
    return noise[np.isfinite(noise)]


class Power:
    """The power for one outcome. `unit` is the standard error of its estimate.

    `possible` has the lowest and the highest effect that the outcome could show.
    """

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
        self._y, self._is_studentised = fit.unshifted[:, 0], evaluator.studentised
        binary = BinaryOutcome.of(setting, plain.estimates[0, 0])
        # A change over time has no rate that would fix its variance.
        self._binary = binary = (
            None if isinstance(evaluator.estimator, Staggered) else binary
        )
        self.possible = binary.possible if binary else (-np.inf, np.inf)
        std_error = evaluator.estimator.std_errors[0, outcome]
        self.unit = float(std_error or plain.classical_std_errors[0, 0] or 1.0)
        self._noise: np.ndarray | None = None
        units = setting.replicates.sampler.units
        is_large = fit.nobs >= _MANY_ROWS and units >= _MANY_UNITS
        is_large |= setting.replicates.copies is not None
        if isinstance(evaluator.estimator, EstimandEstimator):
            if is_large or not binary or setting.is_modelled:
                self._noise = _own_noise(statistic, setting, binary, engine)
        elif not setting.source.has_rows or (
            is_large and evaluator.follows_coefficient
        ):
            noise = replicate_coefficients(self._setting, engine, setting.size)[0][0, 0]
            self._noise = noise[np.isfinite(noise)]

    def at(self, effects: Sequence[float] | np.ndarray) -> np.ndarray:
        """Give the probability of rejecting if each effect is true; NaN if it cannot be."""
        setting, effects = self._setting, np.asarray(effects, float)
        low, high = self.possible
        is_possible = (effects >= low - 1e-9 * self.unit) & (
            effects <= high + 1e-9 * self.unit
        )
        powers = np.where(is_possible, 0.0, np.nan)
        if setting.exact or (setting.size + 1) * self._alpha >= 1:
            own = effects[is_possible]
            powers[is_possible] = (
                self._by_ranking(own)
                if self._noise is None
                else [self._by_shifting(self._noise, effect) for effect in own]
            )
        return powers

    def _by_shifting(self, noise: np.ndarray, effect: float) -> float:
        """Shift the replicates' coefficients, as is right in large samples."""
        setting, gap, binary = self._setting, effect - self.null, self._binary
        if binary is None:
            critical = np.quantile(directed(noise, setting.sign), 1 - self._alpha)
            return float(np.mean(directed(noise + gap, setting.sign) > critical))
        # The variance changes with the rate, so this is the normal approximation.
        own, reference = noise.std() * np.array(binary.scales(effect)) + 1e-300
        sides = [setting.sign] if setting.sign else [-1, 1]
        critical = -ndtri(self._alpha / len(sides)) * (
            own if self._is_studentised else reference
        )
        if not setting.all_covariates.labels and setting.clusters is None:
            # The continuity correction: half of what one event moves the coefficient by.
            step = binary.width * binary.doses.max() * setting.fit.inverse[0, 0] ** 2
            copies = setting.replicates.copies
            critical += step / 2 / (1 if copies is None else copies.mean())
        return float(sum(ndtr((side * gap - critical) / own) for side in sides))

    def _by_ranking(self, effects: np.ndarray) -> np.ndarray:
        """Let each replicate in turn play the observed assignment."""
        setting, alpha = self._setting, self._alpha
        size, sets, rounds = setting.size, 1, 1
        if not setting.exact or size > _LISTED:
            setting = replace(setting, replicates=setting.replicates.drawn)
            size, sets = (_SLOW_SET, 1) if self._is_slow else (_SET, _SETS)
            # A small level needs a larger set, for a p-value to be able to reach it.
            growth = int(np.ceil(10 / (alpha * size)))
            size, sets = size * growth, max(sets // growth, 1)
        elif self._binary and not self._is_slow:  # The flips are random even here.
            rounds = min(-(-_SET * _SETS // size), 100)
        shares = []
        for number in range(rounds):
            outcomes = _shifted(setting.fit.unshifted, self.null)
            if self._binary:
                outcomes = _flipped(
                    self._binary, self._y, self.null, [setting.key, number]
                )
            task = functools.partial(
                _pvalues, self._statistic, setting, outcomes, effects
            )
            for pvalues, masses in self._engine.run(
                task, setting.key, sets * size, step=size
            ):
                rejects, defined = pvalues <= alpha + 1e-12, ~np.isnan(pvalues)
                # Where a binary outcome has no events, the test does not reject.
                total = masses.sum() if self._binary else defined @ masses
                shares.append(rejects @ masses / total)
        return np.mean(shares, axis=0)

    def detectable(self, power: float) -> float:
        """Find the effect nearest the null that has this power, or an infinite one."""
        from scipy.optimize import brentq

        side = -1 if self._setting.sign < 0 else 1
        most = min(side * (self.possible[side > 0] - self.null) / self.unit, 1e4)

        @functools.cache
        def shortfall(steps: float) -> float:
            return (
                np.nan_to_num(self.at([self.null + side * steps * self.unit])[0])
                - power
            )

        near, far = 0.0, min(2.0, most)
        while shortfall(far) < 0:
            if far >= most:
                return side * np.inf
            near, far = far, min(far * (1.7 if far < 20 else 10), most)
        steps = 0.0 if shortfall(near) >= 0 else brentq(shortfall, near, far, xtol=0.01)
        return self.null + side * steps * self.unit

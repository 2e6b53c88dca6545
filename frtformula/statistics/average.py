"""The studentised estimate of an average effect, which ``estimand=`` asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import listed
from ..errors import FRTError
from ..estimators.aipw import Augmented
from ..estimators.arm_regressions import ArmMeans
from ..estimators.average import AverageEffect
from ..estimators.base import EstimandEstimator
from ..estimators.lin import Lin
from ..estimators.population import Estimand
from ..estimators.staggered import Staggered
from ..machine import usable_memory
from ..sampling.batch import Draws
from ..sampling.support import has_two_values
from ..setting import Setting
from ..support import Support
from .base import Evaluator, Statistic
from .polynomials import Polynomial, without_rounding
from .studentised import Studentised

# Each replicate has a covariance for every two arms.
_MOST_ARMS = 256


@dataclass(frozen=True)
class Average(Statistic):
    """Lin's estimator under a known design, and the augmented one under a fitted model.

    A `learner` predicts the outcomes for the second.
    """

    estimand: Estimand
    learner: Any = None

    @property
    def _support(self) -> Support:
        name = f"estimand={self.estimand.value!r}"
        return Support(
            name, AverageEffect.supports, "drop estimand=", AverageEffect.hints
        )

    def _prepare(self, setting: Setting) -> Evaluator:
        require_arms(setting)
        estimator = (
            Augmented(setting, self.estimand, self.learner)
            if setting.is_modelled
            else Lin(setting, self.estimand)
        )
        evaluator = _Single(estimator) if setting.fit.terms == 1 else _Joint(estimator)
        kind = "t" if setting.fit.terms == 1 else "F"
        evaluator.name = f"{kind} of the {self.estimand}"
        return evaluator


@dataclass(frozen=True)
class PanelAverage(Statistic):
    """The average effect on the treated, when a panel's units adopt at different dates."""

    estimand = Estimand.ATT

    @property
    def _support(self) -> Support:
        way_out = "drop estimand= and put the units' fixed effects after the bar"
        return Support("estimand='ATT'", Staggered.supports, way_out, Staggered.hints)

    def _prepare(self, setting: Setting) -> Evaluator:
        evaluator = _Single(Staggered(setting))
        evaluator.name = "t of the ATT"
        return evaluator


def require_arms(setting: Setting) -> None:
    """Refuse what would be taken for arms, but has several columns for another reason."""
    fit = setting.fit
    if fit.terms == 1:
        return
    if fit.dose_residuals and not setting.ratios:
        raise FRTError(
            "estimand='LATE' needs one instrument with two values, since each has its own "
            "compliers. Keep the rows of two arms, or drop estimand=."
        )
    numbers = [v for v in setting.variables if v.labels is None]
    doses = [v.name for v in numbers if not has_two_values(v.values)]
    if doses and not all(map(has_two_values, fit.w.T)):
        raise FRTError(
            f"estimand= compares arms, but {listed(doses)} is a dose. Write C() around a "
            "treatment of a few values, or drop estimand= and use effects()."
        )
    sampler = setting.replicates.sampler
    count = 0 if sampler.support is None else len(sampler.support)
    is_too_large = (
        count > _MOST_ARMS // 2 and 8 * count**2 * setting.size > usable_memory() / 4
    )
    if count > _MOST_ARMS or is_too_large:
        names = listed([variable.name for variable in setting.variables], 4)
        raise FRTError(
            f"estimand= estimates the mean of every arm, but the values of {names} form "
            f"{count:,}, too many for the memory. Drop estimand= and use effects(). If "
            "attributes were randomized independently, as in a conjoint study, its rows are "
            "their average marginal effects."
        )


class _Single(Polynomial):
    estimator: EstimandEstimator

    def __init__(self, estimator: EstimandEstimator) -> None:
        super().__init__(estimator.setting, estimator)
        scores, self.observed_polynomials = self._on_replicates(None)
        self.tie(scores[:, 0], self.setting.fit.rest)

    def _on_replicates(self, draws: Draws | None) -> tuple[np.ndarray, np.ndarray]:
        return self._scored(self.estimator.polynomials(draws))

    @cached_property
    def low_as_replicate(self) -> np.ndarray:
        estimator = self.estimator
        if isinstance(estimator, AverageEffect) and (arms := estimator.as_replicate()):
            return self._scored(estimator.polynomials_of(arms))[0][:, 0]
        return self.low

    def _scored(self, polynomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit = self.setting.fit
        unit = (fit.y_norm * fit.inverse[0, 0])[:, None]
        polynomials[:2] /= unit
        polynomials[2:] /= unit**2
        return self.score(without_rounding(polynomials)), polynomials

    def with_polynomials(self) -> Callable[[Draws], tuple[np.ndarray, np.ndarray]]:
        return self._on_replicates

    def scores(self, draws: Draws) -> np.ndarray:
        return self._on_replicates(draws)[0]


class _Joint(Studentised):
    estimator: AverageEffect

    def __init__(self, estimator: AverageEffect) -> None:
        super().__init__(estimator.setting, estimator)
        self.tie(self.scores(None)[:, 0], self.setting.fit.rest)

    def scores(self, draws: Draws | None) -> np.ndarray:
        own = self.estimator
        return self._scored(own.observed if draws is None else own.under_null(draws))

    @cached_property
    def low_as_replicate(self) -> np.ndarray:
        arms = self.estimator.as_replicate()
        return self._scored(arms)[:, 0] if arms else self.low

    def _scored(self, arms: ArmMeans) -> np.ndarray:
        own = self.estimator
        covariance, terms = own.covariance(arms), np.arange(self.setting.fit.terms)
        # Two arms without variance make it singular, and then count only if they differ.
        covariance[terms, terms] += (
            1e-11 * covariance[terms, terms].max(axis=0) + 1e-300
        )
        return self.studentise(own.contrast(arms), covariance)

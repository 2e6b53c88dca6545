"""Warnings about average effects: one that the data cannot support, or one that is needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments import counted
from ..checks.varying_effects import understated_variance, unequal_weighting
from ..errors import Advice
from ..estimators.average import AverageEffect
from ..estimators.ipw import InverseProbability
from ..estimators.population import FEWEST_UNITS, Estimand, Population
from ..report.table import figure
from ..statistics.average import Average
from ..statistics.base import Evaluator
from ..study.study import Study
from ..support import Feature, is_supported


def _unrepresented(population: Population) -> tuple[int, float] | None:
    """Find an arm that hardly reaches a large share of the population, and that share.

    Those are the units least likely to get the arm, among whom it expects one unit in all.
    """
    mass = population.target * population.sizes
    if population.estimand is not Estimand.ATT:
        mass = population.sizes
    for arm, p in enumerate(population.probabilities * (mass > 0)):
        order = np.argsort(p / np.maximum(mass, 1e-300), kind="stable")
        rare = order[p[order].cumsum() < 1]
        share = mass[rare].sum() / mass.sum()
        if share > max(0.2, 5 / p.sum()):
            return arm, share
    return None


def unsupported_population(study: Study, evaluator: Evaluator) -> Advice | None:
    """Query an estimand about units that could hardly, or not at all, get some arm."""
    if not isinstance(estimator := evaluator.estimator, AverageEffect):
        return None
    if not (found := _unrepresented(population := estimator.population)):
        return None
    message = (
        f"Overlap is poor: {found[1]:.0%} of the {study.estimand}'s population have almost no "
        f"chance of {arm_name(study, population, found[0])}. The data do not show their "
        "outcomes in that arm, so the estimate leaves them out or extrapolates."
    )
    is_ate = study.estimand is Estimand.ATE
    if is_ate and not _unrepresented(Population(evaluator.setting, Estimand.ATT)):
        message += " The data can support the average effect on the treated."
        return Advice(message, {"estimand": "ATT"})
    message += (
        " Without estimand=, least squares gives most weight to the units that could have "
        "had either arm."
    )
    return Advice(message, {"estimand": None})


def arm_name(study: Study, population: Population, arm: int) -> str:
    """Write ``w = 1``."""
    row = population.setting.replicates.used
    first = np.argmax(population.arms.of_row == arm)
    return ", ".join(
        f"{v.name} = {v.label(v.values[row][first])}" for v in study.frame.variables
    )


def other_doubts(study: Study, evaluator: Evaluator) -> Iterator[Advice]:
    """Warn of an arm that is too small for an average, or of rows that are left out."""
    estimator = evaluator.estimator
    if isinstance(estimator, InverseProbability) and estimator.left_out:
        yield Advice(
            f"statistic='ipw' leaves out {counted(estimator.left_out, 'row')} that could "
            "get only one arm, so it estimates the average effect on the others."
        )
    if isinstance(estimator, AverageEffect):
        counts, lost = estimator.population.counts, estimator.population.left_out
        if lost and not _unrepresented(estimator.population):
            yield Advice(
                f"The {study.estimand} leaves out {counted(lost, 'row')} that could not get "
                f"every value of {study.frame.treatment}. It is the average over the others."
            )
        if counts.min() < FEWEST_UNITS:
            arm = arm_name(study, estimator.population, int(counts.argmin()))
            yield Advice(
                f"Only {counts.min()} units have {arm}. With so few, nothing but the sharp "
                "null hypothesis can be tested: the interval holds for a constant effect, "
                "and may miss the average of effects that vary."
            )


def constant_effect_in_doubt(study: Study, evaluator: Evaluator) -> Advice | None:
    """Query an interval for a constant effect that would often miss the average effect."""
    setting, is_ipw = (
        evaluator.setting,
        isinstance(evaluator.estimator, InverseProbability),
    )
    has_interval = is_supported(
        {**study.features, Feature.CONF_INT: ()}, study.supports
    )
    if (
        study.estimand
        or not has_interval
        or not (evaluator.follows_coefficient or is_ipw)
    ):
        return None
    if setting.fit.whole.terms > 1 or not setting.replicates.by_unit:
        return None
    fewest = setting.smallest_arm()
    if np.isnan(evaluator.estimator.excess).any() or fewest < FEWEST_UNITS:
        return None
    cure = _for_the_average(study, evaluator)
    if "estimand" in cure and not is_ipw and (found := unequal_weighting(setting)):
        return Advice(
            f"The effect on {setting.outcomes[found.outcome]} differs with the probability "
            "of treatment, and least squares gives most weight to the units whose "
            f"probability is nearest one half. The average effect is about "
            f"{figure(found.size)}. The test of no effect stands.",
            cure,
        )
    if not evaluator.studentised and (found := understated_variance(setting)):
        return Advice(
            f"The variance of {setting.outcomes[found.outcome]} differs with "
            f"{study.frame.treatment}, as it does when effects vary. The test of no effect "
            "on anyone stands, but conf_int() is for a constant effect. One for the average "
            f"effect would be about {np.sqrt(found.size):.1f} times as wide.",
            cure,
        )
    return None


def _for_the_average(study: Study, evaluator: Evaluator) -> dict[str, Any]:
    """Give the estimand where a known design makes that safe, and else the robust t."""
    setting = evaluator.setting
    estimand = Estimand.LATE if study.frame.received else Estimand.ATE
    parts = [*study.supports, Average(estimand)._support]
    is_ipw = isinstance(evaluator.estimator, InverseProbability)
    is_known = not setting.is_modelled or is_ipw
    if is_known and is_supported({**study.features, Feature.ESTIMAND: ()}, parts):
        x = setting.formula_covariates
        width = len(x.names) + sum(factor.count for factor in x.absorbed)
        has_room = width < min(100, (setting.smallest_arm() - 2) / 2)
        if has_room and setting.replicates.draws_two_values(setting.fit.w):
            return {"estimand": estimand.value, "statistic": "auto"}
    return {} if is_ipw else {"statistic": "robust"}

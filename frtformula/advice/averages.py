"""Warnings about average effects: one that the data cannot support, or one that is needed."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import counted
from ..checks.varying_effects import understated_variance, unequal_weighting
from ..errors import Advice, FRTError
from ..estimators.average import AverageEffect
from ..estimators.ipw import InverseProbability
from ..estimators.population import FEWEST_UNITS, Estimand, Population
from ..formula.written import spell_name
from ..kernels.workspace import Workspace
from ..linear.groups import Groups
from ..sampling.batch import Draws
from ..setting import Setting
from ..statistics.average import Average, require_arms
from ..statistics.base import Evaluator
from ..study.study import Study
from ..support import Feature, is_supported
from .staggered import panel_doubts

_CONTROL = re.compile(
    r"(controls?|placebo|sham|untreated|unexposed|none|usual|standard)([ _-].*)?",
    re.IGNORECASE,
)


def _unrepresented(population: Population) -> tuple[int, float] | None:
    """Find an arm that hardly reaches a large share of the population, and that share.

    Those are the units least likely to get the arm, among whom it expects one unit in all.
    """
    mass = population.sizes
    if population.estimand is Estimand.ATT:
        mass = mass * population.probabilities[population.treated].sum(axis=0)
    for arm, p in enumerate(population.probabilities * (mass > 0)):
        ratio = p / np.maximum(mass, 1e-300)
        is_rare = ratio < 0.25 * p.sum() / mass.sum()  # Only these few need sorting.
        order = np.flatnonzero(is_rare)[np.argsort(ratio[is_rare], kind="stable")]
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
        return _level_without_an_arm(study, population)
    message = (
        f"Overlap is poor: {found[1]:.0%} of the {study.estimand}'s population have almost no "
        f"probability of {arm_name(study, population, found[0])}. The data do not show their "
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


def reversed_arms(study: Study, evaluator: Evaluator) -> Advice | None:
    """Query an ATT whose treated arm is named as a control, or is 2 beside 1."""
    estimator, (variable, *others) = evaluator.estimator, study.frame.variables
    if not isinstance(estimator, AverageEffect) or study.estimand != "ATT" or others:
        return None
    if (arms := estimator.population.arms).count != 2:
        return None
    values = variable.values[arms.replicates.used]
    control, treated = (
        variable.label(values[np.argmax(arms.of_row == a)]) for a in (0, 1)
    )
    if (str(control), str(treated)) in (("1", "2"), ("1.0", "2.0")):
        message = (
            f"The ATT here is for those with {variable.name} = 2. Surveys often code yes as "
            "1 and no as 2, and it is then the effect of going without, on the untreated. If "
            "2 does mean treated, the result stands, and coding it as 1 and 0 ends this "
            "warning. The call below is only for data in which 1 means treated."
        )
    elif _CONTROL.fullmatch(str(treated)) and not _CONTROL.fullmatch(str(control)):
        message = (
            f"The ATT here is for {treated!r}, the second label, and those who got it."
        )
    else:
        return None
    written = study.frame.written
    if (
        written.treatment != (spell_name(variable.name),)
        or study.assignment._needs().numbers
    ):
        return Advice(f"{message} Code the treated as 1, and the controls as 0.")
    cure = replace(
        written, treatment=(f"I({spell_name(variable.name)} == {control!r})",)
    )
    return Advice(message, {"formula": str(cure)})


def _move_together(population: Population) -> bool:
    """Tell whether a custom design gives many rows the same arms in every draw."""
    setting, arms = population.setting, population.arms
    if setting.clusters or setting.replicates.sampler.probabilities() is not None:
        return False
    signatures, size = np.zeros(len(population.sizes)), min(setting.size, 256)
    for group, start, tile in arms.tiles(Draws(setting.key, 0, size, Workspace())):
        own = np.sqrt(np.arange(tile[:, 0].size) + 16 * group + 2.5).reshape(-1, 1, 16)
        signatures[start : start + tile.shape[1]] += (tile * np.sin(own * 1e3)).sum(
            axis=(0, 2)
        )
    free = signatures[population.overlaps]
    return size >= 48 and len(np.unique(free.round(9))) < 0.6 * len(free)


def _level_without_an_arm(study: Study, population: Population) -> Advice | None:
    """Query a covariate's level that lacks an arm, where that is not down to chance."""
    x, replicates = population.setting.all_covariates, population.setting.replicates
    factors = [*x.factors.values()] + [
        Groups(name, values.astype(np.intp), pd.RangeIndex(2))
        for name, values in x.sources.items()
        if ((values == 0) | (values == 1)).all()
    ]
    needed = np.flatnonzero(~population.treated | (study.estimand is not Estimand.ATT))
    for factor, arm in itertools.product(
        factors if replicates.copies is None else (), needed
    ):
        seen = factor.sums(1.0 * (population.arms.of_row == arm))
        for level in np.flatnonzero(seen == 0)[:50]:
            units = np.unique(replicates.unit_of_row[factor.codes == level])
            p = population.probabilities[arm, units[population.overlaps[units]]]
            is_ruled_out = len(p) >= FEWEST_UNITS and p.mean() < 0.001
            if is_ruled_out or np.prod(1 - p) * factor.count < 0.002:
                return Advice(
                    f"None of the {len(p):,} units with {factor.describe(level)} has "
                    f"{arm_name(study, population, int(arm))}, and it seems that none "
                    "could have. "
                    "Their outcomes in that arm are extrapolated from the other units. Leave "
                    "them out, to estimate the average effect on the others."
                )
    return None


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
    yield from panel_doubts(estimator)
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
        if _move_together(estimator.population):
            yield Advice(
                "Your draws assign groups of rows together, but the variance of the average "
                "effect takes each row on its own, so its interval may be too narrow. Name "
                "those groups in clusters=."
            )
        if counts.min() < FEWEST_UNITS:
            arm = arm_name(study, estimator.population, int(counts.argmin()))
            yield Advice(
                f"Only {counts.min()} units have {arm}. That is too few to estimate an "
                "average effect. The test of the sharp null hypothesis stands, and the "
                "interval holds for a constant effect, but it may miss the average."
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
    if setting.fit.nuisance or not setting.replicates.by_unit:
        return None
    if np.isnan(evaluator.estimator.excess).any():
        return None
    supported = functools.cache(lambda: _supported_population(study, setting))

    def cure() -> dict[str, Any]:
        if population := supported():
            return {"estimand": population.estimand.value, "statistic": "auto"}
        return {} if is_ipw else {"statistic": "robust"}

    may_differ = setting.blocks or setting.all_covariates.labels
    population = supported() if may_differ and not is_ipw else None
    if population and (k := unequal_weighting(population)) is not None:
        return Advice(
            f"The effect on {setting.outcomes[k]} differs with the probability of treatment, "
            "and least squares gives most weight to the units whose arm is least certain. "
            "Its estimate is then not the average effect. The test of the sharp null "
            "hypothesis stands.",
            cure(),
        )
    if (
        evaluator.studentised
        or setting.fit.terms > 1
        or setting.smallest_arm() < FEWEST_UNITS
    ):
        return None
    if found := understated_variance(setting):
        return Advice(
            f"The variance of {setting.outcomes[found.outcome]} differs with "
            f"{study.frame.treatment}, as it does when effects vary. The test of the sharp "
            "null hypothesis stands, but the confidence interval is for a constant effect. "
            f"One for the average effect would be at least {np.sqrt(found.size):.1f} times as "
            "wide.",
            cure(),
        )
    return None


def _supported_population(study: Study, setting: Setting) -> Population | None:
    """Give the widest population whose average effect this call could estimate as it is."""
    estimands = (
        [Estimand.LATE] if study.frame.received else [Estimand.ATE, Estimand.ATT]
    )
    parts = [*study.supports, Average(estimands[0])._support]
    if not is_supported({**study.features, Feature.ESTIMAND: ()}, parts):
        return None
    x = setting.formula_covariates
    width = len(x.names) + sum(factor.count for factor in x.absorbed)
    try:
        require_arms(setting)
        for estimand in estimands if width < 100 else ():
            population = Population(setting, estimand)
            has_room = population.counts.min() >= FEWEST_UNITS + 2 * width
            if has_room and not _unrepresented(population):
                return population
    except FRTError:
        pass
    return None

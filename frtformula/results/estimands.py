"""The sentences that say which effect an estimate and its interval are about."""

import numpy as np

from ..advice.averages import arm_name
from ..arguments import counted, listed
from ..estimators.aipw import Augmented
from ..estimators.average import AverageEffect
from ..estimators.lin import Lin
from ..estimators.population import FEWEST_UNITS, Estimand
from ..estimators.staggered import Staggered
from ..learners import name_learner
from ..report.table import figure
from ..statistics.base import Evaluator
from ..study.study import Study
from ..support import Feature
from .finding import is_per_unit

_JOINT = (
    "The joint test is of all terms together. A single term's confidence interval and p-value, "
    "from effects(), rest on its robust standard error. They hold in large samples, and are "
    "not exact."
)
_WHO = {
    Estimand.ATE: "the average treatment effect (ATE)",
    Estimand.ATT: "the average effect on the treated (ATT)",
    Estimand.LATE: "the local average treatment effect (LATE), on the compliers",
}


def on_estimand(study: Study, evaluator: Evaluator) -> list[str]:
    """Name what is estimated, and how."""
    if isinstance(estimator := evaluator.estimator, AverageEffect):
        return [*_on_average(study, estimator), *_on_weights(study, estimator)]
    if isinstance(estimator, Staggered):
        return _on_staggered(estimator)
    if not study.supports_also(Feature.CONF_INT):
        return []
    if len(study.frame.effects) > 1:
        cure = "for arms, estimand='ATE' gives the average effects"
        if evaluator.setting.varies_in_clusters:
            cure = "for staggered adoption, estimand='ATT' gives the average effects"
        return [
            f"{_JOINT} If effects vary, they are for what least squares averages; {cure}."
        ]
    return _on_constant_effect(study, evaluator)


def _on_average(study: Study, estimator: AverageEffect) -> list[str]:
    population = estimator.population
    whose = (
        "this sample" if estimator.is_for_sample else "the population that was sampled"
    )
    notes = [f"The estimand is {_WHO[population.estimand]}, in {whose}."]
    if population.estimand is Estimand.ATT and population.arms.count == 2:
        notes[0] += f" The treated have {arm_name(study, population, 1)}."
    elif population.estimand is Estimand.ATT:
        reference = arm_name(study, population, int(population.treated.argmin()))
        notes[0] += f" The treated are all but those with {reference}."
    if population.estimand is Estimand.LATE:
        notes[0] += (
            " It assumes that the offer lowers no one's dose, or raises no one's."
        )
    if isinstance(estimator, Augmented):
        model = (
            "weighted least squares"
            if estimator.learner is None
            else name_learner(estimator.learner)
        )
        notes.append(
            f"The estimator is {estimator.name} (AIPW), with each arm's outcomes predicted by "
            f"{model}. It needs that model or the treatment's to be right, and is not exact."
        )
    elif isinstance(estimator, Lin):
        notes += _on_lin(study, estimator)
    if len(study.frame.effects) > 1:
        notes.append(_JOINT)
    return notes


def _on_lin(study: Study, estimator: Lin) -> list[str]:
    how = "the difference in means"
    if estimator.covariates:
        how = f"Lin's, with {counted(estimator.covariates, 'slope')} in each arm"
    if study.mechanism.balanced:
        how += " (the balanced covariates among them)"
    if is_per_unit(study) and not study.frame.received:
        how += (
            f", divided by the distance between the values of {study.frame.effects[0]}"
        )
    if study.frame.rows_each > 1:
        how = "the mean difference"
    elif study.mechanism.blocks:
        how += ", and blocks are weighted by their size"
    notes = [
        f"The estimator is {how}. With Neyman's variance, the test is exact under the sharp "
        "null hypothesis, and holds in large samples for the average."
    ]
    if estimator.covariates:
        own, wider = estimator.std_errors, estimator.population_std_errors
        j, k = divmod(int(np.nan_to_num(wider - 1.05 * own).argmax()), own.shape[1])
        if wider[j, k] > 1.05 * own[j, k]:
            notes.append(
                f"The effect on {estimator.setting.outcomes[k]} varies with the covariates. "
                "For a population that the units were sampled from, the standard error of "
                f"{study.frame.effects[j]} is {figure(wider[j, k])}, and not "
                f"{figure(own[j, k])}."
            )
    return notes


def _on_staggered(estimator: Staggered) -> list[str]:
    panel = estimator.panel
    labels, counts = panel.times.labels, panel.counts
    given = ", given the covariates" * bool(len(panel.covariates[0]))
    notes = [
        f"The estimand is {_WHO[Estimand.ATT]}, over this sample's treated units and periods. "
        f"The estimator is Callaway and Sant'Anna's: it sets each cohort against the units "
        f"not yet treated{given}, from the period before adoption. effects(by='event') gives "
        "the event study.",
        "If the dates of adoption are as good as random, the test is exact under the sharp "
        "null hypothesis. If only trends are parallel, with no anticipation, it is "
        "approximate, and needs many units. check() tests the earlier trends.",
    ]
    if always := int(counts[:, 0].sum()):
        clusters, unit = (
            estimator.setting.clusters,
            estimator.setting.replicates.unit_of_row,
        )
        assert clusters is not None
        names = clusters.labels[panel.adoption[unit[clusters.firsts()]] == 0]
        notes.append(
            f"Treated from the start, and so left out: {counted(always, 'unit')} "
            f"({listed(names, 4)})."
        )
    # By block and period, the treated units that have a base period but no control.
    lost = counts[:, 1:-1].cumsum(axis=1) * (panel.later[:, 1:] == 0)
    if lost.any():
        where = " in some blocks" * (len(counts) > 1)
        notes.append(
            f"From {panel.times.name} = {labels[1 + lost.any(axis=0).argmax()]} on, no unit is "
            f"untreated{where}. So {lost.sum():,.0f} treated unit-periods have no controls, "
            "and are left out."
        )
    if (panel.weights == 0).any():
        lost_to_gaps = counted(estimator.lost_to_gaps, "treated unit-period")
        notes.append(
            "The panel has gaps, so each comparison uses the units that are seen in both its "
            f"periods. That leaves out {lost_to_gaps} whose unit is not seen just before its "
            "adoption."
        )
    if np.count_nonzero(panel.weights) < len(panel.series):
        notes.append(
            "Rows of one unit and period are averaged. If they are smaller units that come "
            "and go, such as counties, put C(county) after the bar to follow each."
        )
    if labels.dtype.kind not in "biufM":
        notes.append(f"The periods are taken in the order {listed(labels, 12)}.")
    if alone := int((counts[:, np.unique(estimator.cells.cohort)] == 1).sum()):
        notes.append(
            f"Cohorts of a single unit{' in a block' * (len(counts) > 1)}: {alone}. "
            "The test stays exact under the sharp null hypothesis, but the confidence "
            "interval takes such a unit's outcomes, with its effect, to vary no more than the "
            "others' do."
        )
    return notes


def _on_weights(study: Study, estimator: AverageEffect) -> list[str]:
    """Give the effective sample sizes and the largest weights, if the weights vary."""
    population = estimator.population
    weights = population.observed_weights
    if (population.effective_sizes > 0.999 * population.counts).all():
        return []
    largest = estimator.setting.replicates.per_copy(weights).max(axis=1) / weights.sum(
        axis=1
    )
    arms = [
        f"{population.effective_sizes[arm]:,.0f} of {population.counts[arm]:,} with "
        f"{arm_name(study, population, arm)} (largest weight {largest[arm]:.1%})"
        for arm in range(min(population.arms.count, 6))
    ]
    whose = f", for {study.frame.outcomes.names[0]}" * (
        Feature.OWN_ROWS in study.features
    )
    return [f"Effective sample size{whose}: {'; '.join(arms)}."]


def _on_constant_effect(study: Study, evaluator: Evaluator) -> list[str]:
    setting, frame = evaluator.setting, study.frame
    note = "The confidence interval is for a constant effect."
    if evaluator.studentised and evaluator.follows_coefficient:
        note = (
            "The confidence interval is for a constant effect, and in large samples for an "
            "average."
        )
    if not evaluator.follows_coefficient or frame.nuisance or frame.rows_each > 1:
        return [note]
    has_arms = Feature.DOSE not in study.features
    if Feature.HISTORIES in study.features or setting.varies_in_clusters:
        note += " If effects vary over time, least squares can weight some negatively."
        if (
            setting.times
            and setting.clusters
            and not setting.fit.x.has_effects_of(setting.clusters)
        ):
            note += (
                " The units' fixed effects are not among the covariates, so the estimate "
                "compares their levels too."
            )
    elif setting.all_covariates.labels and (setting.is_modelled or setting.blocks):
        note += (
            " If effects vary, least squares averages them, with most weight where the "
            "treatment varies most."
        )
    if (
        has_arms
        and not setting.source.is_remote
        and Feature.ROW_TERMS not in study.features
    ):
        if (fewest := setting.smallest_arm()) < FEWEST_UNITS:
            note = (
                f"An arm has only {counted(fewest, 'unit')}, which is too few to estimate "
                "an average effect. The confidence interval is for a constant effect."
            )
        else:
            name = (
                "LATE"
                if frame.received
                else "ATT"
                if setting.varies_in_clusters
                else "ATE"
            )
            note += f" For the average of effects that vary, use estimand={name!r}."
    return [note]

"""The sentences under a test's table: what was tested, and what the numbers are."""

from dataclasses import replace

import numpy as np

from ..checks.finding import Finding
from ..data.frame import Frame
from ..estimators.from_sums import SumsEstimator
from ..estimators.least_squares import LeastSquares
from ..report.table import figure
from ..setting import Setting
from ..statistics.average import PanelAverage
from ..statistics.base import Evaluator
from ..study.study import Study


def hypothesis(study: Study) -> str:
    """State the null hypothesis, the alternative, and what the test assumes."""
    frame, null, mechanism = study.frame, study.null, study.mechanism
    outcome = frame.outcomes.names[0] if len(frame.outcomes) == 1 else "the outcome"
    if study.estimand:
        each = "of each term " if len(frame.effects) > 1 else ""
        claim = f"the {study.estimand} {each}on {outcome} is {null:g}"
    elif frame.rows_each > 1:
        claim = f"{outcome} is symmetric about {null:g}"
    elif null:
        claim = f"each unit of {frame.effects[0]} changes {outcome} by {null:g}, for everyone"
    elif frame.nuisance:
        terms = " + ".join(frame.written.treatment)
        claim = (
            f"{terms} adds nothing to the effect of {', '.join(frame.nuisance[:6])} on "
            f"{outcome}"
        )
    elif frame.received:
        claim = f"{frame.received.name} has no effect on {outcome}"
    else:
        verb = "has" if len(frame.variables) == 1 else "have"
        claim = f"{frame.treatment} {verb} no effect on {outcome}"
    is_sharp = not (study.estimand or frame.nuisance or frame.rows_each > 1)
    sentence = f"{'Sharp null' if is_sharp else 'Null'} hypothesis: {claim}."
    if study.sign and frame.outcomes.first("survival"):
        times, side = ("longer", "below") if study.sign > 0 else ("shorter", "above")
        sentence += (
            f" The alternative is {times} times, as with a hazard ratio {side} 1."
        )
    elif study.sign:
        whose = f" of the instrument, {frame.treatment}" if frame.received else ""
        way = "larger" if study.sign > 0 else "smaller"
        sentence += f" The alternative is a {way} effect{whose}."
    if isinstance(study.statistic, PanelAverage):
        return sentence  # It has two assumptions, which its own note sets out.
    units = "rows" if mechanism.clusters is None else "clusters"
    if mechanism.fits:
        return (
            f"{sentence} The test assumes no hidden confounder, independence between the "
            f"{units}' treatments, and the model below."
        )
    assumed = f"{units} were assigned as below, with no other dependence between them"
    assumed = mechanism.assumes.text() if mechanism.assumes else assumed
    return f"{sentence} The test assumes that {assumed}."


def on_estimates(study: Study, evaluator: Evaluator) -> list[str]:
    """Say where the estimates come from, where that is not plain least squares."""
    frame, clusters, notes = study.frame, study.mechanism.clusters, []
    if frame.nuisance:
        notes.append(
            f"The nuisance terms ({', '.join(frame.nuisance[:6])}) are rebuilt with each "
            "replicate, and their estimated effect is taken from the outcome first. So the "
            "test is approximate, even if every assignment is counted."
        )
    elif (
        study.mechanism.is_overfitted and study.auto_statistic and evaluator.studentised
    ):
        notes.append(
            "The statistic is studentised, since T_pos rejects too often under a model of "
            "logs with this many parameters."
        )
    if frame.weights:
        notes.append(
            f"The rows are weighted by {frame.weights.name}, in every replicate."
        )
    is_usual = evaluator.own_estimator is evaluator.estimator
    if frame.received:
        notes += _on_instrument(frame, evaluator.setting)
        if is_usual:
            how = (
                "a ratio of two effects"
                if study.estimand
                else "two-stage least squares"
            )
            notes[-1] += f" The estimate is {how}."
    if is_usual and frame.outcomes.first("ratio"):
        notes.append(
            "A ratio's estimate is the change in that ratio, with the delta method's standard "
            "error."
        )
    if clusters is not None:
        notes.append(f"The standard error is clustered by {clusters.name}.")
    elif getattr(evaluator.estimator, "has_sandwich", False):
        notes.append(
            "The counts do not vary as Poisson's would, so the standard error is the "
            "sandwich's."
        )
    if getattr(evaluator.estimator, "has_few_units", False):
        notes.append(
            "Fewer than four units carry an estimate, too few to show their own variance. So "
            "that standard error takes all units to vary alike, or is left out if there are "
            "only two."
        )
    if isinstance(estimator := evaluator.estimator, SumsEstimator):
        notes.append(
            f"The estimator is {estimator.name}, and estimates {estimator.estimand}."
        )
    if (own := evaluator.own_estimator) is not estimator:
        name = getattr(own, "name", "each statistic's own")
        usual = getattr(estimator, "name", "least squares")
        notes.append(
            f"The estimator is {name}. The estimate in tidy() is from {usual}."
        )
    elif not evaluator.tests_estimate and not frame.outcomes.first("survival"):
        notes.append(
            "The coefficient and its standard error are those of least squares, for "
            "reference. The test statistic does not use them."
        )
        if evaluator.calls_user:
            notes[-1] += " effects() gives the effect that it rejects least."
    return notes


def _on_instrument(frame: Frame, setting: Setting) -> list[str]:
    assert frame.received is not None
    fit, offer, dose = setting.fit, frame.treatment, frame.received.name
    first = fit.on(frame.received.values[:, None])
    if fit.terms == 1:
        estimator = LeastSquares(replace(setting, fit=first), robust=True)
        slope, std_error = estimator.estimates[0, 0], estimator.std_errors[0, 0]
        f = (slope / std_error) ** 2 if std_error > 1e-12 * abs(slope) else np.inf
        stage = (
            f"a unit of {frame.terms[0]} moves {dose} by {figure(slope)} "
            f"(robust F = {figure(f)})"
        )
    else:
        f = first.f_statistics()[0]
        stage = f"{offer} moves {dose} with F = {figure(f)}"
    notes = [
        f"First stage: {stage}. The analysis assumes exclusion: "
        f"that {offer} changes the outcome only through {dose}."
    ]
    if not f >= 10:
        notes.append(
            "The instrument is weak, so the estimate and its standard error are unreliable. "
            "The p-value and the confidence interval stay valid, as Anderson and Rubin's do."
        )
    return notes


def on_minor_misfit(findings: list[Finding]) -> list[str]:
    """Mention a misfit that moves the estimate, though not the verdict."""
    return [
        f"The model misses a curve or interaction that the outcome shares, worth about "
        f"{finding.size:.1f} standard errors. That could not overturn the finding, but the "
        "estimate and its confidence interval may be off by as much."
        for finding in findings
        if finding.minor
    ]

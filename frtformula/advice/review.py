"""Every doubt about a test that has run."""

import numpy as np

from ..assignment.designs.panel import Panel
from ..checks.dependence import find_dependence
from ..checks.finding import Check, Finding
from ..checks.trial import trial_findings
from ..engine.counting import Tally, undefined_note
from ..engine.ranges import Options
from ..errors import Advice
from .dependence import dependent_rows, nested_units, reused_rows, serial_rows
from .other_packages import (
    arms_as_covariates,
    counts_as_weights,
    covariate_as_treatment,
    identifier_as_number,
    instrument_after_bar,
    product_as_treatment,
)
from .refusals import explain_determined
from .remedies import misfit
from .repair import Analysis, Rebuild, repair
from .statistic import overfitted_logs, unequal_clusters, unstudentised_nuisance
from .studies import difference_in_differences, discontinuity, without_unit_effects
from .trial import threats


def review(
    typed: Analysis, ran: Analysis, tally: Tally, rebuild: Rebuild, options: Options
) -> tuple[list[Finding], list[Advice]]:
    """List the findings and the warnings of the analysis that `ran`, adapted or as `typed`.

    Of the warnings that change the call, only the first is given. Each makes the later
    ones moot: a formula that is misread fits no model.
    """
    study, structure, evaluator = typed.study, typed.structure, ran.evaluator
    frame, mechanism = study.frame, study.mechanism
    undefined, is_serious = undefined_note(tally)
    warnings = [*ran.warnings, *([Advice(undefined)] if is_serious else [])]
    clusters = study.assignment._cluster_names()
    trial = trial_findings(frame, mechanism, typed.evaluator.setting, clusters)
    if structure is None:
        return trial, [*warnings, *threats(study, trial)]
    if mechanism.is_separated:
        cure = product_as_treatment(frame, mechanism)
        cure = cure or explain_determined(mechanism.warnings[0].message, structure)
        return [Finding(Check.OVERLAP, np.nan, 0.0, True)], [cure]
    found, is_by_row = [], not (mechanism.clusters or mechanism.assumes)
    if is_by_row:
        found = find_dependence(
            evaluator.setting, structure.candidates, structure.is_designed
        )
    cure = (
        instrument_after_bar(study)
        or counts_as_weights(study, structure.candidates.dataset)
        or difference_in_differences(structure)
        or covariate_as_treatment(frame, structure.has_model_for_each)
        or discontinuity(structure)
        or reused_rows(structure)
        or (dependent_rows(study, structure, found) if is_by_row else None)
        or nested_units(study, structure)
        or without_unit_effects(study, evaluator.setting)
        or identifier_as_number(study, typed.evaluator.setting.all_covariates)
        or product_as_treatment(frame, mechanism)
        or arms_as_covariates(study)
        or _misspecified_model(ran, rebuild)
        or serial_rows(frame, found)
        or unstudentised_nuisance(evaluator)
        or overfitted_logs(ran.study, evaluator)
        or unequal_clusters(evaluator, tally.pvalues, options)
    )
    changes = cure.changes if cure else {}
    # Those checks took the units of assignment to be as typed.
    if not (
        {"clusters", "weights"} & {*changes}
        or isinstance(changes.get("assignment"), Panel)
    ):
        warnings += threats(study, trial)
    dependence = [
        Finding(Check.DEPENDENCE, max(d.pvalues), d.inflation, True) for d in found
    ]
    return ran.findings + dependence[:1] + trial, [*filter(None, [cure]), *warnings]


def _misspecified_model(analysis: Analysis, rebuild: Rebuild) -> Advice | None:
    """Try the cure before advising it, so that one paste ends the warning."""
    if not analysis.fails:
        return None
    repaired = repair(analysis, rebuild, adapts=False)
    changes = {} if repaired is analysis else dict(repaired.changes)
    return misfit(analysis.study.frame.treatment, analysis.findings, changes)

"""Every doubt about a test that has run."""

import numpy as np

from ..checks.dependence import find_dependence
from ..checks.finding import Check, Finding
from ..engine.counting import undefined_note
from ..engine.pvalue import Tally
from ..engine.ranges import Options
from ..errors import Advice
from .clusters import unequal_clusters
from .other_packages import (
    arms_as_covariates,
    covariate_as_treatment,
    identifier_as_number,
    overfitted_logs,
    product_as_treatment,
    unstudentised_nuisance,
)
from .remedies import misfit
from .repair import Analysis, Rebuild, repair
from .structure import cure_dependence, cure_sequence, explain_determined


def review(
    typed: Analysis, ran: Analysis, tally: Tally, rebuild: Rebuild, options: Options
) -> tuple[list[Finding], list[Advice]]:
    """List the findings and the warnings of the analysis that `ran`, adapted or as `typed`.

    Of the warnings that change the call, only the first is given. Each makes the later
    ones moot: a formula that is misread fits no model.
    """
    own, study, chosen = typed.problem, typed.study, typed.request.is_automatic
    if own.mechanism.is_separated:
        alarm = product_as_treatment(own) or explain_determined(
            own.mechanism.alarms[0].words, study
        )
        return [Finding(Check.OVERLAP, np.nan, 0.0, True)], [alarm]
    problem, findings = ran.problem, list(ran.findings)
    is_by_row = not (own.mechanism.clusters or own.mechanism.assumes)
    found = find_dependence(problem.setting, study.spare) if is_by_row else []
    cure = (
        covariate_as_treatment(own, isinstance(typed.request.given, tuple))
        or (cure_dependence(own, study, found, chosen) if is_by_row else None)
        or identifier_as_number(own, chosen)
        or product_as_treatment(own)
        or arms_as_covariates(own, study.design)
        or _cure_model(ran, rebuild)
        or cure_sequence(own, found)
        or unstudentised_nuisance(problem)
        or overfitted_logs(problem)
        or unequal_clusters(problem.evaluator, tally.pvalues, options)
    )
    if found:
        findings.append(
            Finding(Check.DEPENDENCE, max(found[0].pvalues), found[0].inflation, True)
        )
    alarms = [*filter(None, [cure]), *problem.mechanism.alarms, *problem.alarms]
    undefined, serious = undefined_note(tally)
    if undefined and serious:
        alarms.append(Advice(undefined))
    return findings, alarms


def _cure_model(analysis: Analysis, rebuild: Rebuild) -> Advice | None:
    """Try the cure before advising it, so that one paste ends the warning."""
    if not analysis.fails:
        return None
    mended = repair(analysis, rebuild, adapts=False)
    changes = {} if mended is analysis else dict(mended.changes)
    return misfit(analysis.problem, analysis.findings, changes)

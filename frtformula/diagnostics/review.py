"""Every doubt about a test that has run."""

import numpy as np

from ..advice import Advice
from ..assignment.choose import Request
from ..assignment.models.fitting.task import fits_of
from ..engine.counting import undefined_note
from ..engine.problem import Problem
from ..engine.pvalue import Tally
from ..engine.ranges import Options
from .checks import Finding, diagnose
from .clusters import unequal_clusters
from .cures import cure_model
from .dependence import find_dependence
from .habits import (
    arms_as_covariates,
    covariate_as_treatment,
    identifier_as_number,
    product_as_treatment,
    unstudentised_nuisance,
)
from .structure import Study, cure_dependence, cure_sequence, explain_determined


def review(
    problem: Problem, study: Study, tally: Tally, *, request: Request, options: Options
) -> tuple[list[Finding], list[Advice]]:
    """Run the checks, and list the warnings.

    Of those that change the call, only the first is given. Each makes the later ones
    moot: a formula that is misread fits no model.
    """
    chosen, pvalues = request.is_automatic, tally.pvalues(problem.exact)
    if separation := separation_of(problem):
        alarm = product_as_treatment(problem) or explain_determined(
            separation.words, study
        )
        return [Finding("overlap", np.nan, 0.0, True)], [alarm]
    findings, found = diagnose(problem), find_dependence(problem, study.spare)
    cure = (
        covariate_as_treatment(problem, isinstance(request.given, tuple))
        or cure_dependence(problem, study, found, chosen)
        or identifier_as_number(problem, chosen)
        or product_as_treatment(problem)
        or arms_as_covariates(problem, study.design)
        or cure_model(problem, findings, chosen)
        or cure_sequence(problem, found)
        or unstudentised_nuisance(problem)
        or unequal_clusters(problem, pvalues, options)
    )
    if found:
        findings.append(
            Finding("dependence", max(found[0].pvalues), found[0].inflation, True)
        )
    alarms = [*filter(None, [cure]), *problem.mechanism.alarms, *problem.alarms]
    undefined, serious = undefined_note(tally)
    if undefined and serious:
        alarms.append(Advice("undefined replicates", undefined))
    return findings, alarms


def separation_of(problem: Problem) -> Advice | None:
    """Give the alarm that a model leaves nothing to redraw, if there is one."""
    if len(fits_of(problem.mechanism)) > 1:
        return None
    return next((a for a in problem.mechanism.alarms if a.kind == "separation"), None)

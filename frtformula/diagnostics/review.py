"""Every doubt about a test that has run."""

from ..advice import Advice
from ..assignment.base import Assignment
from ..assignment.choose import Request
from ..engine.counting import undefined_note
from ..engine.problem import Problem
from ..engine.pvalue import Tally
from ..engine.ranges import Options
from .checks import Finding
from .clusters import unequal_clusters
from .cures import cure_model
from .habits import arms_as_covariates, covariate_as_treatment, identifier_as_number


def review(
    problem: Problem,
    findings: list[Finding],
    tally: Tally,
    *,
    request: Request,
    design: Assignment,
    options: Options,
) -> list[Advice]:
    """List the warnings. Of those that change the call, only the first is given.

    Each makes the later ones moot: a formula that is misread fits no model.
    """
    chosen, pvalues = request.is_automatic, tally.pvalues(problem.exact)
    cure = (
        covariate_as_treatment(problem, isinstance(request.given, tuple))
        or identifier_as_number(problem, chosen)
        or arms_as_covariates(problem, design)
        or cure_model(problem, findings, chosen)
        or unequal_clusters(problem, pvalues, options)
    )
    alarms = [*filter(None, [cure]), *problem.mechanism.alarms, *problem.alarms]
    undefined, serious = undefined_note(tally)
    if undefined and serious:
        alarms.append(Advice("undefined replicates", undefined))
    return alarms

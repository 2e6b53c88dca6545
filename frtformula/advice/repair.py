"""Change a call, a step at a time, until its model passes the checks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..checks.finding import Check, Finding
from ..checks.model import ModelChecks
from ..errors import Advice, FRTError
from ..search.forward_selection import AddedTerm
from ..statistics.base import Evaluator
from ..statistics.choose import evaluate
from ..statistics.residual import Residual
from ..statistics.robust import Robust
from ..study.study import Study
from .remedies import with_other_tails, with_terms
from .structure import DataStructure

_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Analysis:
    """A call that is ready to run, the `changes` that led to it, and the `terms` they add."""

    study: Study
    evaluator: Evaluator
    checks: ModelChecks
    warnings: Sequence[Advice]
    structure: DataStructure | None  # Only rows in memory show theirs.
    changes: Mapping[str, Any] = field(default_factory=dict)
    terms: Mapping[str, AddedTerm] = field(default_factory=dict)

    @cached_property
    def findings(self) -> list[Finding]:
        """The checks of its model."""
        return self.checks.findings(self.evaluator)

    @property
    def is_adapted(self) -> bool:
        """Whether it has other terms, or another statistic, than those typed."""
        return bool(self.terms) or "statistic" in self.changes

    @property
    def fails(self) -> bool:
        """Whether any check is flagged."""
        return any(finding.failed for finding in self.findings)

    def finding(self, check: Check) -> Finding:
        """Give one check's finding, or a pass if it does not apply."""
        passed = Finding(check, 1.0, 1.0, False)
        return next((f for f in self.findings if f.check == check), passed)


Rebuild = Callable[[Mapping[str, Any]], Analysis]


def repair(analysis: Analysis, rebuild: Rebuild, *, adapts: bool) -> Analysis:
    """Give the repaired analysis, or the same one if nothing is missing.

    One that `adapts` takes every term that is found, and never changes a statistic that
    the user named. Otherwise this only prepares advice, and stops once the checks pass.
    """
    for _ in range(_ROUNDS):
        if not (adapts and not analysis.terms) and not analysis.fails:
            break
        if not (step := _terms(analysis, adapts)):
            break
        missing = analysis.checks.missing
        found = {t.text: AddedTerm(t.family.form, t.family.uses) for t in missing}
        terms = {**analysis.terms, **found}
        if (repaired := _try(analysis, step, rebuild)) is analysis:
            break
        analysis = replace(repaired, terms=terms)
    if not adapts and (dispersion := analysis.finding(Check.DISPERSION)).failed:
        analysis = _try(
            analysis, with_other_tails(analysis.study.mechanism, dispersion), rebuild
        )
    if _needs_robust(analysis, adapts):
        analysis = _studentised(analysis)
    return analysis


def _terms(analysis: Analysis, adapts: bool) -> dict[str, Any]:
    study, evaluator = analysis.study, analysis.evaluator
    # With an instrument, terms that the outcome alone needs would change the first stage
    # for no gain in validity. With an estimand, those that the treatment alone needs would
    # make the weights more unequal. There the model is repaired only if it fails.
    if not adapts or study.frame.received is not None or study.estimand:
        curvature = analysis.finding(Check.CURVATURE)
        if not (curvature.failed or (adapts and curvature.minor)):
            return {}
    if not (missing := [term.text for term in analysis.checks.missing]):
        return {}
    if adapts and evaluator.calls_user:
        # Through the model's formula they come last, and the function's columns stay put.
        terms = [*evaluator.setting.all_covariates.labels, *missing]
        is_single = len(study.frame.models) == 1
        return {"assignment": f"~ {' + '.join(terms)}"} if is_single else {}
    # In both formulas: either one, if it is right, removes the bias.
    changes = with_terms(study, missing)
    if not adapts and isinstance(study.statistic, Residual):
        # Its learner would shrink the new terms too, where least squares takes them out.
        changes["statistic"] = "robust"
    return changes


def _needs_robust(analysis: Analysis, adapts: bool) -> bool:
    if analysis.evaluator.studentised or (adapts and not analysis.study.auto_statistic):
        return False
    variance = analysis.finding(Check.HETEROSKEDASTICITY)
    dispersion = analysis.finding(Check.DISPERSION)
    if variance.failed or dispersion.failed:
        return True
    # A change that is made for the user costs no warning, so less evidence will do.
    level = 0.3 if analysis.terms else 0.03
    return adapts and variance.pvalue < level and variance.size > 1.08


def _studentised(analysis: Analysis) -> Analysis:
    """Change to "robust", if it applies. The models stay as they were fitted."""
    study = replace(analysis.study, statistic=Robust(), auto_statistic=False)
    try:
        study.require()
        evaluator = evaluate(
            Robust(), analysis.evaluator.setting, study.frame.outcomes.tested
        )
    except FRTError:
        return analysis
    if study.mechanism.is_separated:
        return analysis
    checks, changes = analysis.checks, {**analysis.changes, "statistic": "robust"}
    if evaluator.residuals is not analysis.evaluator.residuals:
        checks = ModelChecks(evaluator, study.mechanism.fits, checks)
    return replace(
        analysis, study=study, evaluator=evaluator, checks=checks, changes=changes
    )


def _try(analysis: Analysis, step: dict[str, Any], rebuild: Rebuild) -> Analysis:
    """Take a step, unless the call would then fail, or lose a term or all its overlap."""
    if not step:
        return analysis
    changes = {**analysis.changes, **step}
    try:
        repaired = rebuild(changes)
    except FRTError:
        return analysis
    study = repaired.study
    if study.mechanism.is_separated or study.frame.terms != analysis.study.frame.terms:
        return analysis
    checks = ModelChecks(
        repaired.evaluator, repaired.study.mechanism.fits, analysis.checks
    )
    return replace(repaired, checks=checks, changes=changes, terms=analysis.terms)

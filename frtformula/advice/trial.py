"""Warnings about the arms' sizes, balance, losses and weights, for the user to judge."""

from collections.abc import Iterator

from ..checks.finding import Check, Finding
from ..checks.trial import imbalance
from ..data.enrolled import describe_losses, rows_by_arm
from ..errors import Advice
from ..setting import Setting
from ..study.study import Study


def threats(study: Study, findings: list[Finding]) -> Iterator[Advice]:
    """Put the checks of `checks.trial` that failed into words."""
    for finding in findings:
        if finding.failed:
            yield Advice(_WORDS[finding.check](study, finding))


def gross_imbalance(study: Study, setting: Setting) -> Advice | None:
    """Query a named design under which the covariates could hardly be so unbalanced."""
    if (found := imbalance(study.frame, study.mechanism, setting)) is None:
        return None
    name, test = found
    return Advice(
        f"{study.frame.treatment} is related to the covariate {name} far more than this "
        f"design allows (correlation {test.correlation:.2f}, p = {test.pvalue:.1g}), so the "
        f"replicates are unlike the data and the p-value may be wrong. If {name} decided the "
        "assignment, or was assigned with it, name it in Complete(blocks=...), or drop "
        f"assignment= to fit a model. If the treatment can change {name}, leave it out."
    )


def _arm_sizes(study: Study, finding: Finding) -> str:
    sizes = study.mechanism.arm_sizes
    assert sizes is not None
    return (
        f"Sample ratio mismatch: {sizes.treated:,.0f} of {sizes.units:,} units have "
        f"{sizes.label}, where {sizes.expected:,.1f} are expected. That is very unlikely "
        f"under prob= (p = {finding.pvalue:.1g}). Either units of one arm were lost or "
        "filtered out after they were assigned, which biases the comparison, or prob= is "
        f"not the probability of {sizes.label}. Find the cause before using the result."
    )


def _attrition(study: Study, finding: Finding) -> str:
    counts = rows_by_arm(study.frame, *finding.suspects)
    what = (
        f"{finding.suspects[0]} is missing"
        if finding.suspects
        else "a row is dropped for missing values"
    )
    losses = "" if counts is None else f" Rows lost: {describe_losses(counts)}."
    return (
        f"Differential attrition: whether {what} depends on "
        f"{study.frame.treatment} (p = {finding.pvalue:.1g}).{losses} The rows that are left "
        "may differ between arms even with no effect, so the p-value and the estimate may "
        "be wrong. Report the losses, and see whether the result stands when the missing "
        "outcomes are filled with low and with high values."
    )


def _censoring(study: Study, finding: Finding) -> str:
    return (
        f"Unequal follow-up: in {finding.suspects[0]}, the time to censoring depends on "
        f"{study.frame.treatment} (p = {finding.pvalue:.1g}). The test assumes that it does "
        "not, and can reject too often, above all where covariates predict survival. "
        "Compare the result with a Cox model's, which allows for such censoring."
    )


def _weights(study: Study, finding: Finding) -> str:
    assert study.frame.weights is not None
    return (
        f"weights={study.frame.weights.name!r} depends on {study.frame.treatment}, as "
        "matching and inverse-probability weights do. Such weights would change with the "
        "assignment, but here they stay fixed, so the p-value may be far too small. Test "
        "the data as they were before matching or weighting, without weights=, and put "
        "the covariates that made the weights after the bar. estimand='ATT' or 'ATE' then "
        "does the weighting, afresh for each replicate."
    )


_WORDS = {
    Check.ARM_SIZES: _arm_sizes,
    Check.ATTRITION: _attrition,
    Check.CENSORING: _censoring,
    Check.WEIGHTS: _weights,
}

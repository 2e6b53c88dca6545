"""Changes to a call that repair its model, and failed checks in words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from ..assignment.base import Mechanism
from ..assignment.models.base import TreatmentModel
from ..assignment.models.continuous import Continuous
from ..assignment.models.counts import NegativeBinomial, Poisson
from ..checks.finding import Check, Finding
from ..errors import Advice
from ..study.study import Study


def models_of(mechanism: Mechanism) -> list[TreatmentModel]:
    """List the models that were fitted."""
    return [cast(TreatmentModel, fit.inputs.model) for fit in mechanism.fits]


def with_terms(
    study: Study, terms: Sequence[str], less: Sequence[str] = ()
) -> dict[str, Any]:
    """Give the changes that put terms in the test's formula, and in each model's own."""
    changes: dict[str, Any] = {"formula": str(study.frame.written.given(terms, less))}
    models = [_extended(model, terms) for model in models_of(study.mechanism)]
    if any(model.formula for model in models):
        given = [
            m.formula if study.auto_assignment and m.formula else m for m in models
        ]
        changes["assignment"] = given[0] if len(given) == 1 else given
    return changes


def _extended(model: TreatmentModel, terms: Sequence[str]) -> TreatmentModel:
    if model.formula is None:
        return model
    own = {term.strip() for term in model.formula.partition("~")[2].split("+")}
    return replace(
        model, formula=" + ".join([model.formula, *(t for t in terms if t not in own)])
    )


def with_other_tails(mechanism: Mechanism, finding: Finding) -> dict[str, Any]:
    """Give the change to a model whose replicates are atypical, if it has another tail."""
    models = models_of(mechanism)
    j = mechanism.fits.index(finding.fit)
    model = models[j]
    if isinstance(model, Continuous) and model.errors == "normal":
        models[j] = replace(model, errors="empirical")
    elif isinstance(model, Poisson):
        models[j] = NegativeBinomial(
            model.formula,
            learner=model.learner,
            posterior=model.posterior,
            clusters=model.clusters,
        )
    else:
        return {}
    return {"assignment": models[0] if len(models) == 1 else models}


def _cause(finding: Finding) -> str:
    if finding.check == Check.CURVATURE:
        names = ", ".join(
            list(dict.fromkeys(" by ".join(own) for own in finding.uses))[:6]
        )
        return (
            f"It misses a curve or interaction ({names}) that the outcome shares, which "
            f"shifts the statistic by about {finding.size:.1f} standard errors."
        )
    if finding.check == Check.DISPERSION:
        return (
            "The observed treatment is atypical of its replicates, which have about "
            f"{finding.size:.2g} times its variance."
        )
    message = (
        "The treatment's variance changes with the outcome's, so the statistic has about "
        f"{finding.size:.2g} times the variance of its replicates."
    )
    if (
        finding.suspects
        and finding.fit
        and isinstance(finding.fit.inputs.model, Continuous)
    ):
        scale = "~ " + " + ".join(finding.suspects)
        message += f" To model the variance instead, give the model scale={scale!r}."
    return message


def misfit(
    treatment: str, findings: list[Finding], changes: dict[str, Any]
) -> Advice | None:
    """Say what failed, and give the `changes` that cure it, if any were found."""
    if not (causes := [_cause(finding) for finding in findings if finding.failed]):
        return None
    if not changes:
        causes.append(
            "No further term could repair it. Compare units that are more alike, or use "
            "statistic=Residual() with a learner."
        )
    lead = f"The model of {treatment} does not fit, so the p-value may be wrong."
    return Advice(" ".join([lead, *causes]), changes)

"""Failed checks of a model in words, with the cure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..advice import Advice
from ..assignment.models.continuous import Continuous
from ..assignment.models.counts import NegativeBinomial, Poisson
from ..assignment.models.fitted import Fitted
from ..assignment.models.fitting.task import fits_of
from ..engine.problem import Problem
from ..statistics.residual import Residual
from .checks import Finding


def models_of(problem: Problem) -> list[Fitted]:
    """List the models that were fitted."""
    return [cast(Fitted, fit.task.model) for fit in fits_of(problem.mechanism)]


def adding(
    problem: Problem, chosen: bool, terms: Sequence[str], less: Sequence[str] = ()
) -> dict[str, Any]:
    """Give the changes that put terms in the test's formula, and in each model's own."""
    changes: dict[str, Any] = {"formula": str(problem.frame.written.given(terms, less))}
    models = [_extended(model, terms) for model in models_of(problem)]
    if any(model.formula for model in models):
        given = [m.formula if chosen and m.formula else m for m in models]
        changes["assignment"] = given[0] if len(given) == 1 else given
    return changes


def _extended(model: Fitted, terms: Sequence[str]) -> Fitted:
    if model.formula is None:
        return model
    own = {term.strip() for term in model.formula.partition("~")[2].split("+")}
    return replace(
        model, formula=" + ".join([model.formula, *(t for t in terms if t not in own)])
    )


def _term(problem: Problem, culprit: tuple[str, ...]) -> str:
    if len(culprit) > 1:
        return ":".join(culprit)
    values = problem.setting.background.sources[culprit[0]]
    distinct = len(np.unique(values[:100_000]))
    if distinct <= 6:
        return f"C({culprit[0]})"
    return f"bs({culprit[0]}, df={4 if distinct <= 12 else 5})"


def _cause(finding: Finding) -> str:
    if finding.check == "curvature":
        names = ", ".join(" by ".join(culprit) for culprit in finding.culprits)
        return (
            f"It misses a curve or interaction ({names}) that the outcome shares, which "
            f"shifts the statistic by about {finding.size:.1f} standard errors."
        )
    if finding.check == "spread":
        return (
            "The treatment's spread varies with the outcome's, so the statistic has about "
            f"{finding.size:.2g} times the variance of its replicates."
        )
    return (
        "The observed treatment is atypical of its replicates, which have about "
        f"{finding.size:.2g} times its variance."
    )


def cure_model(
    problem: Problem, findings: list[Finding], chosen: bool
) -> Advice | None:
    """Say what failed and what to run instead. `chosen`: every model was automatic."""
    failed = {finding.check: finding for finding in findings if finding.failed}
    if not failed:
        return None
    changes: dict[str, Any] = {}
    causes, terms = [_cause(finding) for finding in failed.values()], []
    if "curvature" in failed:
        # In both formulas: either one, if it is right, removes the bias.
        terms = [_term(problem, culprit) for culprit in failed["curvature"].culprits]
        changes |= adding(problem, chosen, terms)
        # Its learner would shrink the new terms too, where least squares takes them out.
        if isinstance(problem.plan.statistic, Residual):
            changes["statistic"] = "robust"
    if "typical" in failed:
        models = [_extended(model, terms) for model in models_of(problem)]
        j = fits_of(problem.mechanism).index(failed["typical"].fit)
        if better := _other_tail(models[j]):
            models[j] = better
            changes["assignment"] = models[0] if len(models) == 1 else models
        else:
            changes["statistic"] = "robust"
    if spread := failed.get("spread"):
        changes["statistic"] = "robust"
        if (
            spread.culprits
            and spread.fit
            and isinstance(spread.fit.task.model, Continuous)
        ):
            scale = "~ " + " + ".join(name for (name,) in spread.culprits)
            causes.append(
                f"To model the spread instead, give the model scale={scale!r}."
            )
    return Advice(
        "misfit",
        f"The model of {problem.frame.treatment} does not fit, so the p-value may be "
        f"wrong. {' '.join(causes)}",
        changes,
    )


def _other_tail(model: Fitted) -> Fitted | None:
    if isinstance(model, Continuous) and model.errors == "normal":
        return replace(model, errors="empirical")
    if isinstance(model, Poisson):
        return NegativeBinomial(
            model.formula,
            learner=model.learner,
            posterior=model.posterior,
            clusters=model.clusters,
        )
    return None

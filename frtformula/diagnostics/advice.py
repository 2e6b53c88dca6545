"""Failed checks in words, with the cure as a call to paste."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..assignment.models.continuous import Continuous
from ..assignment.models.counts import NegativeBinomial, Poisson
from ..assignment.models.fitted import Fitted
from ..assignment.models.fitting.task import fits_of
from ..engine.problem import Problem
from ..statistics.choose import NAMED
from ..statistics.function import Function
from ..statistics.residual import Residual
from .checks import Finding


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


def advice(problem: Problem, findings: list[Finding], chosen: bool) -> str | None:
    """Say what failed and what to run instead. `chosen`: every model was automatic."""
    failed = {finding.check: finding for finding in findings if finding.failed}
    if not failed:
        return None
    fits, plan, formula = (
        fits_of(problem.mechanism),
        problem.plan,
        problem.frame.formula,
    )
    models: list[Fitted] = [cast(Fitted, fit.task.model) for fit in fits]
    statistic, extra = plan.statistic, ""
    if "curvature" in failed:
        # In both formulas: either one, if it is right, removes the bias.
        terms = " + ".join(_term(problem, c) for c in failed["curvature"].culprits)
        formula += f" {'+' if problem.frame.has_bar else '|'} {terms}"
        models = [
            replace(m, formula=m.formula and f"{m.formula} + {terms}") for m in models
        ]
        # Its learner would shrink the new terms too, where least squares takes them out.
        statistic = NAMED["robust"] if isinstance(statistic, Residual) else statistic
    if "typical" in failed:
        j = fits.index(failed["typical"].fit)
        model = models[j]
        if isinstance(model, Continuous) and model.errors == "normal":
            models[j], chosen = replace(model, errors="empirical"), False
        elif isinstance(model, Poisson):
            options = {
                name: getattr(model, name)
                for name in ("learner", "posterior", "clusters")
            }
            models[j], chosen = NegativeBinomial(model.formula, **options), False
        else:
            statistic = NAMED["robust"]
    if "spread" in failed:
        statistic, spread = NAMED["robust"], failed["spread"]
        if (
            spread.culprits
            and spread.fit
            and isinstance(spread.fit.task.model, Continuous)
        ):
            scale = " + ".join(name for (name,) in spread.culprits)
            extra = (
                f" To model the spread instead, give the model scale={'~ ' + scale!r}."
            )
    arguments = [repr(formula), "data"]
    given = [m.formula if chosen and m.formula else m for m in models]
    if not chosen or any(model.formula for model in models):
        arguments.append(f"assignment={given[0] if len(given) == 1 else given!r}")
    if isinstance(statistic, Function):
        arguments.append(f"statistic={problem.evaluator.name}")
    elif statistic != NAMED["posterior"]:
        name = next(
            (name for name, known in NAMED.items() if known is statistic), statistic
        )
        arguments.append(f"statistic={name!r}")
    if plan.alternative != "two-sided":
        arguments.append(f"alternative={plan.alternative!r}")
    if plan.null:
        arguments.append(f"null={plan.null!r}")
    return (
        f"The model of {problem.frame.treatment} does not fit, so the p-value may be wrong. "
        f"{' '.join(map(_cause, failed.values()))}{extra} Try:\n"
        f"frt({', '.join(arguments)})"
    )

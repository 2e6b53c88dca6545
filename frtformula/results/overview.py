"""The summary of a test."""

import textwrap

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..checks.finding import Finding
from ..engine.counting import undefined_note
from ..engine.problem import Problem
from ..engine.pvalue import Tally
from ..report.summary import Summary
from ..report.table import Table, figure, probability
from ..statistics.linear import log_t_tail
from ..statistics.posterior import Posterior
from .adaptation import Adaptation
from .notes import hypothesis, on_estimates, on_minor_misfit

_MOST_OUTCOMES, _MOST_CLASSICAL = 40, 10


def _bayes_pvalues(problem: Problem) -> pd.Series | None:
    """Give the posterior probability of a density below the null's, or of its side."""
    frame, fit = problem.frame, problem.setting.fit
    # It takes the rows to be independent with one variance, and else would mislead.
    is_plain = not (
        problem.mechanism.clusters
        or frame.weights
        or frame.outcomes.first("nominal", "ratio")
    )
    if problem.plan.statistic != Posterior() or not is_plain:
        return None
    if problem.setting.sign:
        values = np.exp(log_t_tail(problem.evaluator.observed, fit.df))
    else:
        values = fdtrc(fit.terms, fit.df, fit.f_statistics())
    return pd.Series(values, frame.outcomes.names)


def _on_t_pos(problem: Problem) -> list[str]:
    """Say what the statistic is, and what its own model would conclude."""
    if not problem.evaluator.name.startswith("T_pos"):
        return []
    notes = [
        "T_pos is minus the log posterior probability of the null's side."
        if problem.setting.sign
        else "T_pos is minus the log posterior density at the null. It can be negative."
    ]
    if (bayes := _bayes_pvalues(problem)) is not None and len(bayes) <= _MOST_CLASSICAL:
        shown = ", ".join(map(probability, bayes))
        notes.append(
            f"Report the p-value above. The classical test (p_Bayes), which holds only if "
            f"the linear outcome model does, would give {shown}."
        )
    return notes


def _tables(problem: Problem, tidy: pd.DataFrame, tally: Tally) -> tuple[Table, ...]:
    caption, tests = "", tidy.drop_duplicates("outcome")
    if len(tests) > _MOST_OUTCOMES:
        caption = (
            f"The {_MOST_OUTCOMES} smallest p-values of {len(tests):,}, unadjusted; "
            "tidy() has all"
        )
        tests = tests.sort_values("pvalue", kind="stable").head(_MOST_OUTCOMES)
        tidy = tidy.set_index("outcome").loc[tests["outcome"]].reset_index()
    coef = (
        "coef" if problem.evaluator.own_estimates else f"{problem.setting.method} coef"
    )
    estimates = {
        "outcome": tidy["outcome"],
        "term": tidy["term"],
        coef: tidy["estimate"].map(figure),
        "std err": tidy["std_error"].map(figure),
    }
    if "joint_level" in tidy:
        estimates["outcome"] = tidy["outcome"] + (" = " + tidy["joint_level"]).fillna(
            ""
        )
    results = {
        "statistic": tests["statistic"].map(figure),
        "p-value": tests["pvalue"].map(probability),
    }
    if not problem.exact:
        errors = tests["mc_error"].map(lambda e: probability(e) if e else "-")
        floored = np.array(problem.frame.outcomes.names)[tally.extreme == 0]
        results["MC error"] = errors.mask(tests["outcome"].isin(floored), "at floor")

    def table(columns: dict[str, pd.Series], labels: int, caption: str) -> Table:
        return Table(
            list(columns), list(zip(*columns.values(), strict=True)), labels, caption
        )

    if len(tests) == len(tidy):
        return (table(estimates | results, 2, caption),)
    terms = len(problem.effects)
    joint = caption or (f"Joint test of {terms} terms" if terms > 1 else "Joint test")
    return table({"outcome": tests["outcome"]} | results, 1, joint), table(
        estimates, 2, "Estimates"
    )


def summarise_test(
    problem: Problem,
    tally: Tally,
    tidy: pd.DataFrame,
    assignment: str,
    *,
    findings: list[Finding],
    alarms: tuple[str, ...],
    adaptation: Adaptation | None,
) -> Summary:
    """Say what was tested, how replicates were drawn, and what came out."""
    frame, plan, mechanism = problem.frame, problem.plan, problem.mechanism
    facts = (
        (
            "Formula",
            textwrap.shorten((adaptation or frame).formula, 600, placeholder=" ..."),
        ),
        ("Assignment", assignment),
        ("Statistic", problem.evaluator.name),
        ("Alternative", plan.alternative),
        ("Null effect", f"{plan.null:g}"),
        ("No. observations", f"{frame.nobs:,}"),
        ("Method", "exact" if problem.exact else "Monte Carlo"),
        ("Assignments" if problem.exact else "Replicates", f"{tally.count:,}"),
        ("Seed", str(plan.seed)),
    )
    notes = [hypothesis(problem), mechanism.description, *mechanism.notes]
    notes += [*frame.notes, *problem.notes]
    notes += on_estimates(problem) + on_minor_misfit(findings)
    undefined, serious = undefined_note(tally)
    notes += [undefined] if undefined and not serious else []
    if not problem.exact and not np.all(tally.extreme):
        notes.append(
            "At the floor, no replicate was as extreme as the data. The p-value is then "
            "1 / (replicates + 1), and more replicates could give far less. tail_pvalues() "
            "can go lower."
        )
    notes += _on_t_pos(problem)
    tables = _tables(problem, tidy, tally)
    if adaptation is not None:
        notes.insert(0, adaptation.note())
        if adaptation.terms:
            shown = {
                *tidy.drop_duplicates("outcome").nsmallest(_MOST_OUTCOMES, "pvalue")[
                    "outcome"
                ]
            }
            tables += (adaptation.table(problem, shown),)
    warnings = [f"Warning: {alarm}" for alarm in alarms]
    return Summary(
        "Fisher's randomization test",
        facts,
        tables,
        (*warnings, *notes),
    )

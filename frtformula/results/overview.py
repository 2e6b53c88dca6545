"""The summary of a test."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..assignment.models.fitting.task import fits_of
from ..engine.counting import undefined_note
from ..engine.problem import Problem
from ..engine.pvalue import Tally
from ..report.summary import Summary
from ..report.table import Table, figure, probability
from ..statistics.linear import log_t_tail
from ..statistics.posterior import Posterior


def _bayes_pvalues(problem: Problem) -> np.ndarray | None:
    """Give the posterior probability of a density below the null's, or of its side."""
    # It takes the rows to be independent, so under clusters it would mislead.
    if problem.plan.statistic != Posterior() or problem.mechanism.clusters:
        return None
    fit = problem.setting.fit
    if problem.setting.sign:
        return np.exp(log_t_tail(problem.evaluator.observed, fit.df))
    return fdtrc(fit.terms, fit.df, fit.f_statistics())


def _tables(
    problem: Problem, tidy: pd.DataFrame, bayes: np.ndarray | None
) -> tuple[Table, ...]:
    columns = {
        "coef": tidy["estimate"].map(figure),
        "std err": tidy["std_error"].map(figure),
        "statistic": tidy["statistic"].map(figure),
        "p-value": tidy["pvalue"].map(probability),
        "MC error": tidy["mc_error"].map(lambda e: probability(e) if e else "-"),
    }
    terms = len(problem.frame.terms)
    if bayes is not None:
        columns["p_Bayes"] = pd.Series(np.repeat(bayes, terms)).map(probability)
    cells = pd.concat([tidy[["outcome", "term"]], pd.DataFrame(columns)], axis=1)
    if not problem.evaluator.own_estimates:
        cells = cells.rename(columns={"coef": "OLS coef"})
    if problem.exact:
        del cells["MC error"]

    def table(part: pd.DataFrame, labels: int, caption: str = "") -> Table:
        return Table(list(part.columns), part.to_numpy().tolist(), labels, caption)

    if terms == 1:
        return (table(cells, 2),)
    joint = cells.drop(columns=cells.columns[1:4]).iloc[::terms]
    return table(joint, 1, f"Joint test of {terms} terms"), table(
        cells.iloc[:, :4], 2, "Estimates"
    )


def _hypothesis(problem: Problem) -> str:
    frame, null = problem.frame, problem.plan.null
    outcome = frame.outcomes[0] if len(frame.outcomes) == 1 else "the outcome"
    verb = "has" if len(frame.variables) == 1 else "have"
    claim = f"{frame.treatment} {verb} no effect on {outcome}"
    if null:
        claim = (
            f"each unit of {frame.terms[0]} changes {outcome} by {null:g}, for everyone"
        )
    words = f"Null hypothesis: {claim}."
    if sign := problem.setting.sign:
        words += f" The alternative is a {'larger' if sign > 0 else 'smaller'} effect."
    if fits_of(problem.mechanism):
        words += " The test assumes no hidden confounder, and the model below."
    return words


def summarise_test(
    problem: Problem,
    tally: Tally,
    tidy: pd.DataFrame,
    assignment: str,
    alarms: tuple[str, ...],
) -> Summary:
    """Say what was tested, how replicates were drawn, and what came out."""
    frame, plan, mechanism = problem.frame, problem.plan, problem.mechanism
    facts = (
        ("Formula", frame.formula),
        ("Assignment", assignment),
        ("Statistic", problem.evaluator.name),
        ("Alternative", plan.alternative),
        ("Null effect", f"{plan.null:g}"),
        ("No. observations", f"{frame.nobs:,}"),
        ("Method", "exact" if problem.exact else "Monte Carlo"),
        ("Assignments" if problem.exact else "Replicates", f"{tally.count:,}"),
        ("Seed", str(plan.seed)),
    )
    notes = [_hypothesis(problem), mechanism.description, *mechanism.notes]
    notes += [*frame.notes, *problem.notes]
    if mechanism.clusters is not None:
        notes.append(f"The standard error is clustered by {mechanism.clusters.name}.")
    if not problem.evaluator.own_estimates:
        notes.append(
            "The coefficient and its error are those of least squares, for reference. "
            "They are not what the statistic and the p-value measure."
        )
    undefined, serious = undefined_note(tally)
    notes += [undefined] if undefined and not serious else []
    if not problem.exact and not np.all(tally.extreme):
        notes.append(
            "Where no replicate was as extreme as the data, the p-value is "
            "1 / (replicates + 1), the least that this run can show."
        )
    if (bayes := _bayes_pvalues(problem)) is not None:
        notes.append(
            "p_Bayes trusts the linear outcome model; the p-value does not need it."
        )
    warnings = [f"Warning: {alarm}" for alarm in alarms]
    return Summary(
        "Fisher's randomization test",
        facts,
        _tables(problem, tidy, bayes),
        (*warnings, *notes),
    )

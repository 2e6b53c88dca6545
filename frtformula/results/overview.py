"""The summary of a test: the answer, then any warnings, and then the method."""

import textwrap

import numpy as np
import pandas as pd

from ..arguments import listed
from ..report.summary import Summary
from ..report.table import Facts, Report, Table, figure, interval, probability
from ..support import Feature
from .effects import MOST_ROWS, WithEffects
from .finding import finding, tied_outcomes
from .method import method_notes


def _facts(test: WithEffects) -> Facts:
    study, tally = test._study, test._count.tally
    formula = (test._adaptation or study.frame).formula
    assignment = study.assignment._name
    if study.auto_assignment:
        assignment += " (automatic)"
    facts = [
        ("Formula", textwrap.shorten(formula, 600, placeholder=" ...")),
        ("Assignment", assignment),
    ]
    if study.supports_also(Feature.EFFECTS):
        facts.append(("Estimand", study.estimand or "constant effect"))
    facts.append(("No. observations", f"{study.frame.user_rows:,}"))
    if tally.exact:
        return [*facts, ("Assignments", f"all {tally.count:,}")]
    return [*facts, ("Replicates", f"{tally.count:,}")]


def _rows(test: WithEffects) -> pd.DataFrame:
    """Give ``tidy()``, with the statistic's own estimates and any intervals that are quick.

    `pvalue` is then each row's own, or NaN where only a joint test is known.
    """
    rows = test._tidy(test._evaluator.own_estimator)
    if len(rows) > len(rows.drop_duplicates("outcome")):
        rows["pvalue"] = rows["pvalue"].mask(rows.duplicated("outcome", keep=False))
    study = test._study
    if test._summary_effects is not None:
        effects, _ = test._summary_effects  # It has the same rows, in the same order.
        columns = ["estimate", "std_error", "lower", "upper", "pvalue"]
        rows[columns] = effects[columns]
    elif len(study.frame.effects) > 1 and study.supports_also(Feature.EFFECTS):
        # These could be classical, and would differ from the robust ones of effects().
        rows = rows.drop(columns="std_error")
    return rows


def _table(test: WithEffects, rows: pd.DataFrame, pvalues: pd.Series) -> Table:
    """Give each row a line. An outcome of several rows gets one more, for their joint test."""
    caption = ""
    if len(pvalues) > MOST_ROWS:
        caption = f"The {MOST_ROWS} smallest p-values of {len(pvalues):,}, unadjusted"
        caption += "; tidy() has all"
        pvalues = pvalues.sort_values(kind="stable").head(MOST_ROWS)
        rows = rows.set_index("outcome").loc[pvalues.index].reset_index()
    columns = {"outcome": rows["outcome"], "term": rows["term"]}
    if "joint_level" in rows:
        columns["outcome"] = rows["outcome"] + (" = " + rows["joint_level"]).fillna("")
    if "nobs" in rows:
        columns["rows"] = rows["nobs"].map(lambda n: "-" if pd.isna(n) else f"{n:,.0f}")
    ratios = rows.get("hazard_ratio", pd.Series(np.nan, rows.index))
    if ratios.notna().any():
        columns["hazard ratio"] = ratios.map(figure)
    # Beside a hazard ratio, the scores' coefficient would confuse.
    if ratios.isna().any():
        evaluator = test._evaluator
        name = (
            "estimate" if evaluator.has_estimate else f"{evaluator.setting.method} coef"
        )
        columns[name] = rows["estimate"].where(ratios.isna()).map(figure)
        if "std_error" in rows:
            columns["std err"] = rows["std_error"].where(ratios.isna()).map(figure)
    if "lower" in rows:
        figures = rows["lower"], rows["upper"], rows["estimate"]
        columns["95% conf. interval"] = [*map(interval, *figures)]
    columns["p-value"] = rows["pvalue"].map(probability)
    cells, lines = pd.DataFrame(columns), []
    for outcome, own in cells.groupby(rows["outcome"], sort=False):
        lines += own.to_numpy().tolist()
        if len(own) > 1:
            blanks = [""] * (len(columns) - 3)
            lines.append(
                [outcome, "joint test", *blanks, probability(pvalues[outcome])]
            )
    return Table(list(columns), lines, 2, caption)


def summarise_test(test: WithEffects) -> Summary:
    """Say what came out, what is in doubt, and how it was found."""
    evaluator, rows = test._evaluator, _rows(test)
    pvalues = test._by_outcome(test._count.tally.pvalues, "pvalue")
    _, doubts = test._summary_effects or (None, [])
    if tied := tied_outcomes(evaluator):
        doubts = [
            f"Many values of {listed(tied, 4)} are tied, so the Hodges-Lehmann estimate and "
            "its interval describe the effect poorly. The p-value is valid. For an effect "
            "on the mean, use the default statistic.",
            *doubts,
        ]
    shown = {*pvalues.nsmallest(MOST_ROWS).index}
    notes, details = method_notes(test, shown, has_intervals="lower" in rows)
    report = Report(
        "Fisher's randomization test",
        _facts(test),
        [_table(test, rows, pvalues)],
        [*doubts, *notes],
        finding(test._study, evaluator, rows, pvalues, bool(tied)),
        [f"Warning: {warning}" for warning in test._warnings],
        details,
    )
    return Summary(report)

"""The summary of a test: the answer, then any warnings, and then the method."""

import textwrap

import numpy as np
import pandas as pd

from ..report.summary import Summary
from ..report.table import Facts, Report, Table, figure, interval, probability
from ..support import Feature
from .effects import MOST_ROWS, WithEffects
from .finding import finding
from .method import method_notes


def _facts(test: WithEffects) -> Facts:
    study, tally = test._study, test._count.tally
    formula = (test._adaptation or study.frame).formula
    estimand = study.estimand or "constant effect" * study.supports_also(
        Feature.EFFECTS
    )
    facts = {
        "Formula": textwrap.shorten(formula, 600, placeholder=" ..."),
        "Assignment": study.assignment._name + " (automatic)" * study.auto_assignment,
        "Estimand": estimand,
        "No. observations": f"{study.frame.user_rows:,}",
        "Assignments" if tally.exact else "Replicates": "all " * tally.exact
        + f"{tally.count:,}",
    }
    return [(name, value) for name, value in facts.items() if value]


def _rows(test: WithEffects) -> pd.DataFrame:
    """Give ``tidy()``, with the statistic's own estimates and any intervals that are quick.

    `pvalue` is then each row's own, or NaN where only a joint test is known.
    """
    rows = test._tidy(test._evaluator.own_estimator)
    if len(rows) > len(rows.drop_duplicates("outcome")):
        rows["pvalue"] = rows["pvalue"].mask(rows.duplicated("outcome", keep=False))
    if test._summary_effects is not None:
        columns = ["estimate", "std_error", "lower", "upper", "pvalue"]
        rows[columns] = test._summary_effects[0][columns]
    return rows


def _table(
    test: WithEffects, rows: pd.DataFrame, pvalues: pd.Series, has_estimate: bool
) -> Table:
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
        name = "estimate" if has_estimate else f"{test._evaluator.setting.method} coef"
        columns[name] = rows["estimate"].where(ratios.isna()).map(figure)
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
    has_estimate = (
        evaluator.tests_estimate or evaluator.own_estimator is not evaluator.estimator
    )
    doubts = test._summary_effects[1] if test._summary_effects else []
    shown = {*pvalues.nsmallest(MOST_ROWS).index}
    notes, details = method_notes(test, shown, has_intervals="lower" in rows)
    report = Report(
        "Fisher's randomization test",
        _facts(test),
        [_table(test, rows, pvalues, has_estimate)],
        [*doubts, *notes],
        finding(test._study, rows, pvalues, has_estimate),
        [f"Warning: {warning}" for warning in test._warnings],
        details,
    )
    return Summary(report)

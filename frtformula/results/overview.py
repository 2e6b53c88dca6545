"""The summary of a test."""

import textwrap

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..data.frame import Frame
from ..engine.counting import Tally, undefined_note
from ..notes import Note
from ..report.summary import Summary
from ..report.table import Report, Table, figure, probability
from ..statistics.base import Evaluator
from ..statistics.linear import log_t_tail
from ..statistics.posterior import Posterior
from ..support import Feature
from .estimands import on_estimand
from .explanations import hypothesis, on_estimates, on_minor_misfit
from .stored import Stored

_MOST_OUTCOMES, _MOST_CLASSICAL, _MOST_CALLS = 40, 10, 2
# The classical test takes the rows to be independent, with one variance.
_NOT_CLASSICAL = {Feature.CLUSTERS, Feature.WEIGHTS, Feature.RATIO}


def _on_adaptation(test: Stored, shown: set[str]) -> tuple[list[str], Table]:
    """Say how each group of outcomes adapted, and set its estimates beside the plain ones."""
    notes, rows, count = [], [], len(test._groups)
    if count > 1:
        notes.append("Each outcome chose its own terms, as it would if tested alone.")
    if count > _MOST_CALLS:
        notes[0] += " Test one alone to see the call that repeats its analysis."
    for study, evaluator, _, adaptation in test._groups:
        names = study.frame.outcomes.names
        if adaptation is not None and shown & {*names}:
            note = adaptation.brief_note if count > _MOST_CALLS else adaptation.note
            notes.append(note(names if count > 1 else ()))
            rows += adaptation.rows(evaluator.estimator, shown)
    rows.sort(key=lambda row: test._outcomes.index(row[0]))
    header = ("outcome", "term", "adapted coef", "plain coef", "plain std err")
    return notes, Table(
        header, rows, 2, "The estimate with the added terms, and as typed"
    )


def _on_t_pos(test: Stored) -> list[str]:
    """Say what the statistic is, and what its own model would conclude."""
    study, evaluator = test._study, test._evaluator
    is_used = any(
        isinstance(group.study.statistic, Posterior) for group in test._groups
    )
    if not is_used or Feature.NOMINAL in study.features:
        return []
    notes = [
        "T_pos is minus the log posterior probability of the null's side."
        if study.sign
        else "T_pos is minus the log posterior density at the null. It can be negative."
    ]
    misleads = study.features.keys() & _NOT_CLASSICAL or len(test._groups) > 1
    fit = evaluator.setting.fit
    if misleads or study.statistic != Posterior() or len(fit.flat) > _MOST_CLASSICAL:
        return notes
    if study.sign:
        pvalues = np.exp(log_t_tail(evaluator.observed, fit.df))
    else:
        pvalues = fdtrc(fit.terms, fit.df, fit.f_statistics())
    return [
        *notes,
        "Report the p-value above. The classical test (p_Bayes), which holds only if the "
        f"linear outcome model does, would give {', '.join(map(probability, pvalues))}.",
    ]


def _tables(
    frame: Frame, evaluator: Evaluator, tidy: pd.DataFrame, tally: Tally
) -> tuple[Table, ...]:
    caption, tests = "", tidy.drop_duplicates("outcome")
    if len(tests) > _MOST_OUTCOMES:
        caption = (
            f"The {_MOST_OUTCOMES} smallest p-values of {len(tests):,}, unadjusted; "
            "tidy() has all"
        )
        tests = tests.sort_values("pvalue", kind="stable").head(_MOST_OUTCOMES)
        tidy = tidy.set_index("outcome").loc[tests["outcome"]].reset_index()
    coef = "coef" if evaluator.tests_estimate else f"{evaluator.setting.method} coef"
    estimates = {
        "outcome": tidy["outcome"],
        "term": tidy["term"],
        coef: tidy["estimate"].map(figure),
        "std err": tidy["std_error"].map(figure),
    }
    if "hazard_ratio" in tidy:
        estimates["hazard ratio"] = tidy["hazard_ratio"].map(figure)
    if "nobs" in tidy:
        estimates["rows"] = tidy["nobs"].map(
            lambda n: "-" if pd.isna(n) else f"{n:,.0f}"
        )
    if "joint_level" in tidy:
        estimates["outcome"] = tidy["outcome"] + (" = " + tidy["joint_level"]).fillna(
            ""
        )
    results = {
        "statistic": tests["statistic"].map(figure),
        "p-value": tests["pvalue"].map(probability),
    }
    if not tally.exact:
        errors = tests["mc_error"].map(lambda e: probability(e) if e else "-")
        floored = np.array(frame.outcomes.names)[tally.at_floor]
        results["MC error"] = errors.mask(tests["outcome"].isin(floored), "at floor")

    def table(columns: dict[str, pd.Series], labels: int, caption: str) -> Table:
        return Table(
            list(columns), list(zip(*columns.values(), strict=True)), labels, caption
        )

    if len(tests) == len(tidy):
        return (table(estimates | results, 2, caption),)
    terms = len(frame.effects)
    joint = caption or (f"Joint test of {terms} terms" if terms > 1 else "Joint test")
    return table({"outcome": tests["outcome"]} | results, 1, joint), table(
        estimates, 2, "Estimates"
    )


def summarise_test(test: Stored) -> Summary:
    """Say what was tested, how replicates were drawn, and what came out."""
    study, evaluator, tally = test._study, test._evaluator, test._count.tally
    adaptation = test._adaptation
    frame = study.frame
    mechanism = study.mechanism
    tidy = test._tidy()
    facts = (
        (
            "Formula",
            textwrap.shorten((adaptation or frame).formula, 600, placeholder=" ..."),
        ),
        ("Assignment", study.assignment._name + " (automatic)" * study.auto_assignment),
        ("Statistic", evaluator.name),
        ("Alternative", study.alternative),
        ("Null effect", f"{study.null:g}"),
        ("No. observations", f"{frame.user_rows:,}"),
        ("Method", "exact" if tally.exact else "Monte Carlo"),
        ("Assignments" if tally.exact else "Replicates", f"{tally.count:,}"),
        ("Seed", str(study.seed)),
    )
    notes = [hypothesis(study), *mechanism.describe(), *map(Note.text, frame.notes)]
    notes[1:1] = on_estimand(*test._groups[0][:2])
    notes += on_estimates(study, evaluator) + on_minor_misfit(test._findings)
    undefined, serious = undefined_note(tally)
    notes += [undefined] if undefined and not serious else []
    if tally.at_floor.any():
        notes.append(
            "At the floor, no replicate was as extreme as the data. The p-value is then "
            "1 / (replicates + 1), and more replicates could give far less."
            + " tail_pvalues() can go lower."
            * study.supports_also(Feature.TAIL)
        )
    notes += _on_t_pos(test)
    tables = _tables(frame, evaluator, tidy, tally)
    if adaptation is not None:
        tests = tidy.drop_duplicates("outcome")
        own, table = _on_adaptation(
            test, {*tests.nsmallest(_MOST_OUTCOMES, "pvalue")["outcome"]}
        )
        notes[:0] = own
        tables += (table,) if table.rows else ()
    notes[:0] = (f"Warning: {warning}" for warning in test._warnings)
    return Summary(Report("Fisher's randomization test", facts, tables, notes))

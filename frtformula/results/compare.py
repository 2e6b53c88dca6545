"""Several results side by side, as in a paper's table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import number
from ..errors import FRTError
from ..estimators.glm import GeneralizedLinear
from ..report.summary import Summary
from ..report.table import Report, Table, figure, interval, probability
from .result import FRTResult


def compare(
    results: Mapping[str, FRTResult] | Iterable[FRTResult], *, alpha: float = 0.05
) -> Summary:
    """Set estimates, intervals and p-values side by side, a column for each result.

    Parameters
    ----------
    results : dict or list of FRTResult
        The keys of a dict head the columns.
    alpha : float, default 0.05
        One less the confidence level of the intervals.

    Returns
    -------
    Summary
        It prints as text, and has `as_text`, `as_html`, `as_latex` and `as_markdown`.

    Examples
    --------
    >>> from frtformula import compare, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> short = frt("earn ~ prize | age", data, rng=1)
    >>> long = frt("earn ~ prize | age + educ", data, rng=1)
    >>> "| Rows | 500 | 500 |" in compare({"Age": short, "Both": long}).as_markdown()
    True
    """
    alpha, named = number("alpha", alpha, 0, 1), _named(results)
    has_several = any(len(result.pvalues) > 1 for result in named.values())
    columns = [_estimates(result, alpha, has_several) for result in named.values()]
    # A term's lines stay together, in the order in which the results bring them.
    terms = list(dict.fromkeys(key[:2] for column in columns for key in column))
    outcomes = [outcome for outcome, _ in terms]
    terms.sort(key=lambda term: outcomes.index(term[0]))
    keys = sorted(
        {key for column in columns for key in column},
        key=lambda key: (terms.index(key[:2]), key[2]),
    )
    lines = ["", f"{100 * (1 - alpha):g}% conf. interval", "Standard error", "p-value"]
    rows = [
        (
            lines[key[2]] or ": ".join(filter(None, key[:2])),
            *(column.get(key, "") for column in columns),
        )
        for key in keys
    ]
    facts = [_facts(result) for result in named.values()]
    labels = [label for label in facts[0] if any(own[label] for own in facts)]
    rows = [
        *(
            []
            if has_several
            else [("Outcome", *(r.pvalues.index[0] for r in named.values()))]
        ),
        *rows,
    ]
    rows += [(label, *(own[label] or "-" for own in facts)) for label in labels]
    warnings = [
        f"Warning in {name}: {warning}"
        for name, result in named.items()
        for warning in result._warnings
    ]
    table = Table(["", *named], rows)
    return Summary(
        Report("Randomization tests", (), [table], _notes(named), "", warnings)
    )


def _named(results: Any) -> dict[str, FRTResult]:
    if isinstance(results, Mapping):
        named = {str(name): result for name, result in results.items()}
    else:
        listed = results if isinstance(results, Iterable) else [results]
        named = {f"({k + 1})": result for k, result in enumerate(listed)}
    if not named or not all(isinstance(result, FRTResult) for result in named.values()):
        raise FRTError(
            "compare() needs a list or a dict of the results of frt(), as in "
            "compare({'Plain': first, 'Adjusted': second})."
        )
    return named


def _estimates(
    result: FRTResult, alpha: float, has_several: bool
) -> dict[tuple[str, str, int], str]:
    """Give the cells by outcome, term and line."""
    cells = {}
    try:
        table = result.effects(alpha)
    except FRTError:  # Scores and unordered values have no effect to invert.
        table = result.tidy()
    floor = np.nan if result.exact else 1 / (result.n_resamples + 1)

    def shown(p: float) -> str:
        return probability(p) + (" (floor)" if p <= floor * (1 + 1e-9) else "")

    for outcome, own in table.groupby("outcome", sort=False):
        name = str(outcome) if has_several else ""
        for row in own.itertuples():
            level = getattr(row, "joint_level", None)
            term = str(row.term) if pd.isna(level) else f"{row.term}, for {level}"
            cells[name, term, 0] = figure(row.estimate)
            if not np.isnan(ratio := getattr(row, "hazard_ratio", np.nan)):
                cells[name, term, 0] = f"HR {figure(ratio)}"
            elif "lower" in own:
                cells[name, term, 1] = interval(row.lower, row.upper, row.estimate)
            else:
                cells[name, term, 2] = f"({figure(row.std_error)})"
            if "lower" in own or len(own) == 1:
                cells[name, term, 3] = shown(row.pvalue)
        if len(own) > 1:
            cells[name, "Joint p-value", 0] = shown(result.pvalues[outcome])
    return cells


def _facts(result: FRTResult) -> dict[str, str | None]:
    study = result._study
    blocks = study.mechanism.blocks
    clusters = study.mechanism.clusters
    weights = study.frame.weights
    rows = [group.study.frame.user_rows for group in result._groups]
    return {
        "Rows": " to ".join(f"{n:,}" for n in sorted({min(rows), max(rows)})),
        "Assignment": result.assignment._name,
        "Blocks": f"{blocks.count:,}" if blocks else None,
        "Clusters": f"{clusters.count:,}" if clusters else None,
        "Weights": weights.name if weights else None,
        "Estimand": study.estimand,
        "Statistic": result._evaluator.name,
        "Replicates": f"{result.n_resamples:,}" + (" (exact)" if result.exact else ""),
    }


def _on_estimate(result: FRTResult) -> str:
    """Name an estimate that cannot be compared with a coefficient or an average effect."""
    evaluator = result._evaluator
    if result._study.frame.outcomes.first("survival"):
        return ""
    if evaluator.calls_user and len(result._study.frame.effects) == 1:
        return " Its estimate is the effect that its test rejects least."
    if not evaluator.has_estimate:
        return " Its estimate is from least squares, which its statistic does not use."
    if isinstance(own := evaluator.own_estimator, GeneralizedLinear):
        return f" It estimates {own.estimand}."
    if own is not evaluator.estimator:
        return f" Its estimator is {getattr(own, 'name', 'that of its statistic')}."
    return ""


def _notes(named: Mapping[str, FRTResult]) -> tuple[str, ...]:
    notes = []
    for name, result in named.items():
        study, adaptation = result._study, result._adaptation
        sentence = f"{name}: {(adaptation or study.frame).formula}"
        if adaptation is not None:
            sentence += ", adapted to the data"
        if study.null or study.alternative != "two-sided":
            sentence += f"; null effect {study.null:g}, alternative {study.alternative}"
        notes.append(f"{sentence}.{_on_estimate(result)}")
    if any(r._study.frame.outcomes.first("survival") for r in named.values()):
        notes.append("HR is Cox's hazard ratio, and its p-value is the logrank test's.")
    if any(r._count.tally.at_floor.any() for r in named.values()):
        notes.append("At the floor, no replicate was as extreme as the data.")
    return (
        *notes,
        "A confidence interval holds the effects that the test does not reject. They are "
        "constant effects, unless an estimand is named."
        + " Several terms are tested one at a time, by robust t statistics."
        * any(len(result._study.frame.effects) > 1 for result in named.values()),
    )

"""The result in one sentence, which could stand in a paper."""

import numpy as np
import pandas as pd

from ..data.frame import Frame
from ..estimators.hodges_lehmann import HodgesLehmann
from ..estimators.population import Estimand
from ..notes import Remark
from ..report.table import ends, figure, probability
from ..statistics.base import Evaluator
from ..statistics.rank import Rank
from ..study.study import Study
from ..support import Feature

_ESTIMANDS = {
    None: "effect of {term} on {outcome}",
    Estimand.ATE: "average treatment effect of {term} on {outcome}",
    Estimand.ATT: "average effect of {term} on {outcome}, among the treated,",
    Estimand.LATE: "average effect of {term} on {outcome}, among the compliers,",
}


def is_per_unit(study: Study) -> bool:
    """Tell whether the estimate is a slope, and not the contrast of two arms."""
    frame = study.frame
    if frame.nuisance or len(frame.effects) > 1:
        return False
    if frame.received:
        return not np.isin(frame.received.values, [0, 1]).all()
    if Feature.DOSE in study.features:
        return True
    return Feature.PARTITIONS not in study.features and bool(np.ptp(frame.w) != 1)


def tied_outcomes(evaluator: Evaluator) -> list[str]:
    """Name the outcomes for which a shift of the ranks says little, being mostly ties."""
    if not isinstance(estimator := evaluator.own_estimator, HodgesLehmann):
        return []
    y, pairs = evaluator.setting.fit.unshifted, evaluator.setting.blocks
    if pairs and (pairs.sizes() == 2).all():  # Then it is their differences that count.
        w = evaluator.setting.fit.w
        y = pairs.sums(y * np.sign(w - pairs.expand(pairs.means(w))))
    # A value that half the rows have is at one of the quartiles.
    quartiles = np.quantile(y, [0.25, 0.5, 0.75], axis=0, method="nearest")
    shares = np.max([(y == value).mean(axis=0) for value in quartiles], axis=0)
    is_tied = (shares >= max(0.5, 1.5 / len(y))) | (estimator.std_errors[0] == 0)
    return [evaluator.setting.outcomes[k] for k in np.flatnonzero(is_tied)]


def _hypotheses(study: Study) -> str:
    """Say what is tested, unless it is no effect against any."""
    if study.frame.outcomes.first("survival") and study.sign:
        return f", against {'longer' if study.sign > 0 else 'shorter'} times"
    null = f", testing an effect of {study.null:g}"
    if study.sign and not study.frame.received:
        return f"{null} against a {'larger' if study.sign > 0 else 'smaller'} one"
    return null if study.null else ""


def _interval(row: pd.Series, study: Study) -> str:
    if "lower" not in row:
        return ""
    lower, upper = row["lower"], row["upper"]
    if np.isnan(lower):
        return "the 95% confidence set is empty; "
    if np.isinf(lower) and np.isinf(upper):
        return "the 95% confidence set is unbounded; "
    low, high = ends(lower, upper, row["estimate"])
    words = f"{low} to {high}"
    if np.isinf([lower, upper]).any():
        words = f"{high} or less" if np.isinf(lower) else f"{low} or more"
    constant = "" if study.estimand else " for a constant effect:"
    return f"95% confidence interval{constant} {words}; "


def _term(study: Study, term: str) -> str:
    """Write a term in words, as in ``arm (cash against control)``."""
    variable = study.frame.variables[0]
    if is_per_unit(study):
        return f"one unit of {term}"
    if variable.labels is not None and len(variable.labels) == 2:
        for first, second in variable.labels, variable.labels[::-1]:
            if term.endswith(f"[T.{first}]"):
                return f"{variable.name} ({first} against {second})"
    return term


def _event(frame: Frame, outcome: str) -> str | None:
    """Say which of an outcome's two labels counts as 1."""
    for note in frame.notes:
        if note.kind is Remark.BINARY_OUTCOME and note.facts["name"] == outcome:
            return f"{outcome} = {note.facts['levels'][1]}"
    return None


def _subject(study: Study, row: pd.Series) -> str:
    """Name what the row's estimate is of."""
    outcome, event = row["outcome"], _event(study.frame, row["outcome"])
    if study.frame.rows_each > 1:  # These are paired differences.
        return (
            f"{'centre' if isinstance(study.statistic, Rank) else 'mean'} of {outcome}"
        )
    family = getattr(study.statistic, "family", None)
    if family == "binomial":
        outcome = f"the log odds of {event or outcome}"
    elif family == "poisson":
        outcome = f"the log mean of {outcome}"
    elif event:
        outcome = f"the share with {event}"
    term = _term(study, row["term"])
    return _ESTIMANDS[study.estimand].format(term=term, outcome=outcome)


def finding(
    study: Study,
    evaluator: Evaluator,
    rows: pd.DataFrame,
    pvalues: pd.Series,
    is_tied: bool,
) -> str:
    """Write the sentence from the summary's `rows`, and the `pvalues` by outcome.

    If the outcome `is_tied`, as `tied_outcomes` finds, the sentence gives no estimate.
    """
    frame, pvalues = study.frame, pvalues.dropna()
    kind = "one-sided " if study.sign else "joint " if len(frame.effects) > 1 else ""
    tested = frame.treatment
    if frame.nuisance or Feature.ROW_TERMS in study.features:
        tested = " + ".join(frame.written.treatment)
    if len(pvalues) > 1:
        aside = _hypotheses(study) and f"{_hypotheses(study)},"
        return (
            f"The {kind}randomization test of {tested}{aside} rejects at the 5% level for "
            f"{(pvalues <= 0.05).sum():,} of {len(pvalues):,} outcomes, with no adjustment "
            f"for their number. The smallest p-value is {probability(pvalues.min())}, for "
            f"{pvalues.idxmin()}."
        )
    outcome = pvalues.index[0]
    p = f"p = {probability(pvalues.iloc[0])}".replace("= <", "< ") + _hypotheses(study)
    rows = rows[rows["outcome"] == outcome]
    row = rows.iloc[0]
    size = f"n = {row.get('nobs', frame.user_rows):,}"
    if len(rows) == 1 and not np.isnan(row.get("hazard_ratio", np.nan)):
        return (
            f"The estimated hazard ratio of {_term(study, row['term'])} for {outcome} is "
            f"{figure(row['hazard_ratio'])} ({kind}randomization test of logrank scores, "
            f"{p}; {size})."
        )
    has_one_estimate = (
        len(rows) == 1 and evaluator.has_estimate and not np.isnan(row["estimate"])
    )
    if not has_one_estimate or is_tied:
        return (
            f"A {kind}randomization test of the effect of {tested} on {outcome} gives {p} "
            f"({size})."
        )
    is_shift = isinstance(evaluator.own_estimator, HodgesLehmann)
    start = "The Hodges-Lehmann estimate of the" if is_shift else "The estimated"
    return (
        f"{start} {_subject(study, row)} is {figure(row['estimate'])} "
        f"({_interval(row, study)}{kind}randomization {p}; {size})."
    )

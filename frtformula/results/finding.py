"""The result in one sentence, which could stand in a paper."""

import numpy as np
import pandas as pd

from ..estimators.population import Estimand
from ..report.table import ends, figure, probability
from ..statistics.rank import Rank
from ..study.study import Study
from ..support import Feature

_ESTIMANDS = {
    Estimand.ATE: "average treatment effect of {term} on {outcome}",
    Estimand.ATT: "average effect of {term} on {outcome}, among the treated,",
    Estimand.LATE: "average effect of {term} on {outcome}, among the compliers,",
}


def _pvalue(study: Study, pvalue: float) -> str:
    against = f" for an effect of {study.null:g}" * bool(study.null)
    return f"p = {probability(pvalue)}{against}".replace("= <", "< ")


def _interval(row: pd.Series, study: Study) -> str:
    lower, upper = row.get("lower", np.nan), row.get("upper", np.nan)
    if not (np.isfinite(lower) or np.isfinite(upper)):
        return ""
    low, high = ends(lower, upper, row["estimate"])
    words = f"{low} to {high}"
    if np.isinf([lower, upper]).any():
        words = f"{high} or less" if np.isinf(lower) else f"{low} or more"
    constant = " for a constant effect:" * (not study.estimand)
    return f"95% confidence interval{constant} {words}; "


def _subject(study: Study, row: pd.Series) -> str:
    """Name what the row's estimate is of."""
    frame, term, outcome = study.frame, row["term"], row["outcome"]
    if frame.rows_each > 1:
        return (
            f"{'centre' if isinstance(study.statistic, Rank) else 'mean'} of {outcome}"
        )
    if study.estimand:
        return _ESTIMANDS[study.estimand].format(term=term, outcome=outcome)
    if family := getattr(study.statistic, "family", "gaussian").replace("gaussian", ""):
        outcome = f"the log {'odds' if family == 'binomial' else 'mean'} of {outcome}"
    is_dose = (Feature.DOSE in study.features or frame.received) and not frame.nuisance
    return f"effect of {'one unit of ' * bool(is_dose)}{term} on {outcome}"


def finding(
    study: Study, rows: pd.DataFrame, pvalues: pd.Series, has_estimate: bool
) -> str:
    """Write the sentence from the summary's `rows`, and the `pvalues` by outcome."""
    frame, pvalues = study.frame, pvalues.dropna()
    kind = "one-sided " * bool(study.sign) + "joint " * (len(frame.effects) > 1)
    tested = " + ".join(frame.written.treatment) if frame.nuisance else frame.treatment
    if len(pvalues) > 1:
        return (
            f"The {kind}randomization test of {tested} rejects at the 5% level for "
            f"{(pvalues <= 0.05).sum():,} of {len(pvalues):,} outcomes, with no adjustment "
            f"for their number. The smallest p-value is {probability(pvalues.min())}, for "
            f"{pvalues.idxmin()}."
        )
    outcome, p = pvalues.index[0], _pvalue(study, pvalues.iloc[0])
    rows = rows[rows["outcome"] == outcome]
    row = rows.iloc[0]
    size = f"n = {row.get('nobs', frame.user_rows):,}"
    if len(rows) == 1 and not np.isnan(row.get("hazard_ratio", np.nan)):
        return (
            f"The estimated hazard ratio of {row['term']} for {outcome} is "
            f"{figure(row['hazard_ratio'])} ({kind}randomization test of logrank scores, "
            f"{p}; {size})."
        )
    if len(rows) > 1 or not has_estimate or np.isnan(row["estimate"]):
        return (
            f"A {kind}randomization test of the effect of {tested} on {outcome} gives {p} "
            f"({size})."
        )
    return (
        f"The estimated {_subject(study, row)} is {figure(row['estimate'])} "
        f"({_interval(row, study)}{kind}randomization {p}; {size})."
    )

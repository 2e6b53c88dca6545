"""Columns that lose something as they are read: the names of arms, or rows with gaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import listed
from ..checks.association import association
from ..data.dataset import Dataset
from ..data.frame import Frame
from ..errors import Advice, DataWarning, FRTError
from ..formula.written import spell_name
from ..linear.covariates import Covariates
from ..setting import Setting
from ..study.study import Study
from .repair import Rebuild

_MOST_ARMS, _SMALLEST_ARM, _LEVEL = 12, 0.03, 0.001
_SHARE_LOST, _FEWEST_LOST = 0.1, 20


def arms_as_numbers(study: Study, setting: Setting, rebuild: Rebuild) -> Advice | None:
    """Query a few whole numbers whose means are much further from a line than along it."""
    frame, fit = study.frame, setting.unweighted
    name = spell_name(frame.variables[0].name)
    if frame.written.treatment != (name,) or fit.whole.terms > 1:
        return None
    if frame.received or setting.times:
        return None
    w = fit.w[:, 0]
    if len(np.unique(w[:1000])) > _MOST_ARMS or (w % 1).any():
        return None
    values, counts = np.unique(w, return_counts=True)
    # A count has rare values in its tail, and arms do not.
    if not 2 < len(values) <= _MOST_ARMS or counts.min() < _SMALLEST_ARM * len(w):
        return None
    given_the_line = fit.x.join(Covariates.of_column(name, w))
    dummies = 1.0 * (w[:, None] == values)
    y = fit.unshifted[:, :8]
    test = association(dummies, y, given_the_line, setting.clusters)
    line = association(w[:, None], y[:, [test.column]], fit.x, setting.clusters)
    if test.pvalue >= _LEVEL or abs(line.correlation) > abs(test.correlation):
        return None
    message = (
        f"{name} has the values {listed(values.astype(int), 12)}, and is tested as a dose, by "
        f"its slope. But the means of {setting.outcomes[test.column]} are far from a line "
        f"(p = {test.pvalue:.1g}), so the slope misses most of the difference. If the numbers "
        "name arms, or the response is not a line, write C() around it."
    )
    changes = {"formula": str(replace(frame.written, treatment=(f"C({name})",)))}
    return Advice(message, _if_they_run(changes, rebuild), DataWarning)


def missing_covariates(
    study: Study, dataset: Dataset, rebuild: Rebuild
) -> Advice | None:
    """Query covariates whose gaps alone cost many rows, which may be a kind of their own."""
    frame, written = study.frame, study.frame.written
    if frame.enrolled is None or frame.nuisance:
        return None
    lost = frame.enrolled.kept & ~frame.kept
    for outcome in frame.outcomes.named[:8]:
        if dataset.has(outcome):
            lost &= dataset.column(outcome).notna().to_numpy()
    tested = {name for term in written.treatment for name in written.uses[term]}
    gaps = {
        term: gap
        for term in written.covariates
        for name in {*written.uses[term]} - tested
        if "isna" not in term and "fillna" not in term
        if (gap := dataset.column(name).isna().to_numpy() & lost).any()
    }
    count = int(np.any([*gaps.values()], axis=0).sum())
    if count < max(_FEWEST_LOST, _SHARE_LOST * (frame.nobs + count)):
        return None
    message = (
        f"Missing values in the covariates ({', '.join(gaps)}) drop {count:,} of "
        f"{frame.nobs + count:,} rows, so the estimate is for the others. If those rows are "
        "of their own kind, such as new users, their effect may differ."
    )
    if study.mechanism.fits and _may_confound(frame, {*gaps}):
        message += (
            " Filling the gaps would leave those rows unadjusted for a confounder, so report "
            "whom the estimate is for."
        )
        return Advice(message, category=DataWarning)
    message += (
        " To keep them, fill the gaps with a constant and add an indicator for missing."
    )
    filled = {term: _filled(term, written.uses[term][0], dataset) for term in gaps}
    if not all(filled.values()):
        return Advice(message, category=DataWarning)
    covariates = [t for term in written.covariates for t in filled.get(term, [term])]
    changes = {"formula": str(replace(written, covariates=tuple(covariates)))}
    return Advice(message, _if_they_run(changes, rebuild), DataWarning)


def _may_confound(frame: Frame, terms: set[str]) -> bool:
    """Tell whether some covariates predict the treatment, given the others."""
    x = frame.x
    if any(factor.name in terms for factor in x.absorbed):
        return True
    is_gapped = np.isin(x.terms, [*terms])
    others = x.columns(np.flatnonzero(~is_gapped).tolist())
    columns = x.matrix[:, is_gapped]
    if not columns.size:
        return True
    return association(frame.w, columns, others, most=columns.shape[1]).pvalue < 0.05


def _filled(term: str, column: str, dataset: Dataset) -> list[str]:
    """Write the terms that keep a plain covariate's gaps, or none for any other term."""
    name, is_number = spell_name(column), dataset.column(column).dtype.kind in "biuf"
    if term == name and is_number:
        return [f"I({name}.fillna(0))", f"I({name}.isna())"]
    if term in (name, f"C({name})"):
        return [f"C({name}.astype(object).fillna('missing').astype(str))"]
    return []


def _if_they_run(changes: dict[str, Any], rebuild: Rebuild) -> dict[str, Any]:
    try:
        rebuild(changes)
    except FRTError:
        return {}
    return changes

"""The rows that were assigned a treatment, whether or not they can be analysed."""

import functools

import numpy as np
import pandas as pd

from ..dtypes import as_days
from ..formula.variable import Variable
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from .frame import Frame
from .roles import Roles
from .term_table import TermTable

_MOST_ARMS = 12


def arms_of(variables: tuple[Variable, ...]) -> Groups | None:
    """Group the rows by their treatment, with labels such as 'w = 1', if it has few values."""
    parts = []
    for variable in variables:
        codes, values = pd.factorize(variable.values, sort=True)
        if len(values) > _MOST_ARMS:
            return None
        labels = [f"{variable.name} = {variable.label(value)}" for value in values]
        parts.append(Groups(variable.name, codes, pd.Index(labels)))
    arms = parts[0]
    for part in parts[1:]:
        arms = arms.crossed(part)
        arms = Groups(arms.name, arms.codes, pd.Index(map(", ".join, arms.labels)))
    return arms if arms.count <= _MOST_ARMS else None


def rows_by_arm(frame: Frame, outcome: str | None = None) -> pd.DataFrame | None:
    """Count each arm's rows that were `assigned`, and those `lost` to missing values.

    Those of one `outcome` that keeps its own rows are counted too, if it is named.
    """
    whole = frame.enrolled or frame
    if (arms := arms_of(whole.variables)) is None:
        return None
    kept = frame.kept[whole.kept]
    if outcome is not None:
        kept[kept] = frame.outcomes.tested[frame.outcomes.names.index(outcome)].observed
    lost = arms.sums(1.0 * ~kept).astype(int)
    return pd.DataFrame({"assigned": arms.sizes(), "lost": lost}, arms.labels)


def describe_losses(counts: pd.DataFrame) -> str:
    """Write '5 of 250 (2.0%) with w = 0; 60 of 250 (24.0%) with w = 1'."""
    return "; ".join(
        f"{lost:,} of {assigned:,} ({lost / assigned:.1%}) with {arm}"
        for arm, assigned, lost in counts.itertuples()
    )


def assigned_given(
    frame: Frame, enrolled: Frame, table: TermTable, roles: Roles
) -> Covariates:
    """Give what the assignment depends on, for the `enrolled` rows.

    That is the design's blocks, periods and probabilities, or a model's covariates. Those
    may have gaps on these rows, so they are taken as plain columns and filled in.
    """
    parts = [Covariates.intercept(enrolled.nobs)]
    parts += [
        Covariates.of_groups(groups)
        for names, groups in enrolled.groupings.items()
        if names != roles.needs.clusters
    ]
    parts += [Covariates.of_column(*item) for item in enrolled.numbers.items()]
    terms = [
        t for model in roles.models for t in (*roles.covariates, *(model.terms or ()))
    ]
    used = set(table.variables(terms))
    factors = {*frame.x.factors, *(n for m in frame.models for n in m.fixed.factors)}
    numbers = {}
    for name in sorted(used - {variable.name for variable in frame.variables}):
        column = table.whole(name)[enrolled.kept]
        column = as_days(column) if column.dtype.kind in "mM" else column
        if name in factors or column.dtype.kind not in "biuf":
            codes, labels = pd.factorize(column.astype(object), use_na_sentinel=False)
            parts.append(Covariates.of_groups(Groups(name, codes, labels)))
        else:
            values = column.to_numpy(float, na_value=np.nan)
            is_known = np.isfinite(values)
            fill = values[is_known].mean() if is_known.any() else 0.0
            numbers[name] = np.where(is_known, values, fill)
    if names := tuple(numbers):
        matrix = np.transpose(list(numbers.values()))
        parts.append(Covariates(matrix, names, names, Groups.single(enrolled.nobs)))
    return functools.reduce(Covariates.join, parts)


def assigned_columns(frame: Frame) -> np.ndarray:
    """Give columns that only the assignment decides. In ``w:visit``, the visit is not one."""
    if frame.derived is None or not frame.derived.depends_on_rows:
        return frame.w
    columns = []
    for variable in frame.variables:
        codes = np.unique(variable.values, return_inverse=True)[1]
        if variable.labels is None:  # A date of adoption may be infinite.
            columns.append(
                variable.values if np.isfinite(variable.values).all() else codes
            )
        else:
            columns += [codes == k for k in range(1, codes.max() + 1)]
    return np.column_stack(columns).astype(float)

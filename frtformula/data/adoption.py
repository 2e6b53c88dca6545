"""Dates of adoption that are missing, because a unit was never treated."""

import numpy as np
import pandas as pd

from ..arguments import counted
from ..dtypes import as_days
from ..errors import Advice, DataWarning
from ..formula.expression import Expression
from ..notes import Remark
from .roles import Roles
from .term_table import TermTable


def keep_never_treated(table: TermTable, roles: Roles) -> None:
    """Read a date that is missing for whole units as one that never comes.

    Without declared units the rows are dropped, as any others, but with a warning.
    """
    needs = roles.needs
    for text in dict.fromkeys(text for term in roles.treatment for text in term):
        expression = table.expressions[text]
        is_pair = len(expression.variables) > 1
        if (
            not expression.marks_events
            or expression.fills_gaps
            or not (is_pair or needs.time)
        ):
            continue
        for name in expression.variables:
            column = table.whole(name)
            gap = column.isna()
            if column.dtype.kind not in "iufM" or not 0 < gap.sum() < len(gap):
                continue
            if not needs.clusters:
                message = (
                    f"{name!r} is missing in {counted(int(gap.sum()), 'row')}, which are "
                    f"dropped from {text}. If it is a date, and they were never treated, "
                    "name the units in clusters= or Panel(), and they will be kept."
                )
                table.query(Advice(message, category=DataWarning))
                continue
            _fill(
                table,
                name,
                column,
                [table.whole(n) for n in needs.clusters],
                expression,
            )


def _fill(
    table: TermTable,
    name: str,
    column: pd.Series,
    units: list[pd.Series],
    expression: Expression,
) -> None:
    never = (
        column.isna()
        .groupby(units, observed=True)
        .transform("all")
        .fillna(False)
        .astype(bool)
    )
    is_date = (column.groupby(units, observed=True).nunique() <= 1).all()
    others = (table.whole(other) for other in expression.variables if other != name)
    meets_time = any(
        (c.groupby(units, observed=True).nunique() > 1).any() for c in others
    )
    # A date is set against the period. A time since adoption stands alone.
    if not never.any() or is_date != meets_time:
        return
    values = as_days(column) if column.dtype.kind == "M" else column.astype(float)
    table.never[name] = values.mask(never, np.inf if is_date else -np.inf)
    count = never[never].groupby([unit[never] for unit in units], observed=True).ngroups
    table.notes.append(Remark.NEVER_TREATED(name=name, units=counted(count, "unit")))

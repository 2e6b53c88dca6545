"""Dates of adoption that mean never: missing for a whole unit, infinite, or a code."""

import re

import numpy as np
import pandas as pd

from ..arguments import counted, listed
from ..dtypes import as_days
from ..errors import Advice, DataWarning
from ..formula.expression import Expression
from ..notes import Remark
from .labels import is_named_as_time
from .roles import Roles
from .term_table import TermTable

# 99, 9999 and 10000, of either sign.
_CODE = re.compile(r"-?(99+|100+)")

# 1 January 2200, in days. Databases write never as their last date.
_LAST_REAL_DAY = 84_006


def keep_never_treated(table: TermTable, roles: Roles) -> None:
    """Make infinite the dates of units that were never treated.

    Without declared units, rows with a missing date are dropped, but with a warning.
    """
    needs = roles.needs
    for text in dict.fromkeys(text for term in roles.treatment for text in term):
        expression = table.expressions[text]
        is_pair = len(expression.variables) > 1
        if not expression.marks_events:
            if is_pair and needs.time:
                _query_zero(table, expression, needs.time[0])
            continue
        if not (is_pair or needs.time):
            continue
        for name in expression.variables:
            column = table.whole(name)
            if column.dtype.kind not in "iufM" or name in (*table.never, *needs.time):
                continue
            gaps = 0 if expression.fills_gaps else int(column.isna().sum())
            if needs.clusters and not expression.fills_gaps:
                _read(table, roles, name, expression)
            elif 0 < gaps < len(column):
                message = (
                    f"{name!r} is missing in {counted(gaps, 'row')}, which are "
                    f"dropped from {text}. If it is a date, and they were never treated, "
                    "name the units in clusters= or Panel(), and they will be kept."
                )
                table.query(Advice(message, category=DataWarning))


def _query_zero(table: TermTable, expression: Expression, time: str) -> None:
    """Query a date of 0 in a term that needs a number, such as the years of exposure."""
    if time not in expression.variables or table.whole(time).dtype.kind not in "iuf":
        return
    for name in expression.variables:
        dates = table.whole(name)
        if any(
            e.marks_events and name in e.variables for e in table.expressions.values()
        ):
            continue  # `_read` has its own words for that.
        if (
            dates.dtype.kind in "iuf"
            and name != time
            and expression.sets_against(name, time)
        ):
            table.dates.add(name)
            if (dates == 0).any() and table.whole(time).min() > 0:
                message = (
                    f"{name!r} is 0 for some units, which {expression.text!r} reads as a "
                    "date before the first period. If 0 means never treated, compute that "
                    "term as a column, with the value of an untreated row for those units."
                )
                table.query(Advice(message, category=DataWarning))


def _counts_periods(column: pd.Series, unit: pd.Series) -> bool:
    """Tell whether the units share a column's values, and have each once, as with periods."""
    if column.dtype.kind == "M":
        return True
    seen = column.groupby(unit).nunique()
    is_shared = seen.median() >= max(0.75 * column.nunique(), 2)
    return bool(is_shared and (seen == unit.groupby(unit).size()).all())


def _numbers(column: pd.Series) -> pd.Series:
    return as_days(column) if column.dtype.kind == "M" else column.astype(float)


def _read(table: TermTable, roles: Roles, name: str, expression: Expression) -> None:
    """Read a unit's date, which is set against the period, or its time since adoption."""
    needs, values = roles.needs, _numbers(table.whole(name))
    units = [table.whole(unit) for unit in needs.clusters]
    unit = values.groupby(units, observed=True).ngroup()

    def varies(column: pd.Series, by: pd.Series) -> pd.Series:
        return column.groupby(by, observed=True).transform("nunique") > 1

    moves = varies(values, unit)
    others = (other for other in expression.variables if other != name)
    periods = [other for other in others if varies(table.whole(other), unit).any()]
    if moves.any() == bool(periods) or values.isna().all():
        return
    missing = values.isna().groupby(unit).transform("all").fillna(False).astype(bool)
    codes: list[float] = []
    if not periods:
        # A negative code already reads as long before adoption.
        fixed = values[~moves & (values > values[moves].max())]
        codes = [own for own in fixed.unique() if own == np.inf or _is_code(own)]
    elif (
        (period := table.whole(periods[0])).dtype.kind in "iufM"
        and (
            periods[0] in needs.time
            or is_named_as_time(periods[0])
            or _counts_periods(period, unit)
        )
        and expression.sets_against(name, periods[0])
    ):
        codes = _codes_for_never(table, name, values, period, missing.any())
    uses = (e for e in table.expressions.values() if name in e.variables)
    if codes and (number := next((e for e in uses if not e.marks_events), None)):
        message = (
            f"{name!r} has {listed(codes)}, which looks like a code for never treated. It "
            f"is read as a real value, since {number.text!r} needs a number. Compute that "
            "term as a column of its own."
        )
        table.query(Advice(message, category=DataWarning))
        codes = []
    never = missing | values.isin(codes)
    if not never.any() or never.all():
        return
    table.never[name] = values.mask(never, np.inf if periods else -np.inf)
    is_day = table.whole(name).dtype.kind == "M"
    shown = ["a placeholder date" if is_day else f"{code:.0f}" for code in codes]
    table.notes.append(
        Remark.NEVER_TREATED(
            name=name,
            code=" or ".join(["missing"] * int(missing.any()) + shown),
            units=counted(unit[never].nunique(), "unit"),
        )
    )


def _is_code(value: float) -> bool:
    return float(value).is_integer() and bool(_CODE.fullmatch(f"{value:.0f}"))


def _codes_for_never(
    table: TermTable, name: str, dates: pd.Series, period: pd.Series, has_gaps: bool
) -> list[float]:
    """List the dates that mean never. 0 does, as in R's did, unless it could be a period."""
    first, last = _numbers(period).agg(["min", "max"])
    distinct = np.sort(dates.dropna().unique())
    is_far = np.abs(distinct - (first + last) / 2) > 1.5 * (last - first)
    codes = [
        date
        for date, far in zip(distinct, is_far, strict=True)
        if date == np.inf
        or (
            far
            and (date >= _LAST_REAL_DAY if period.dtype.kind == "M" else _is_code(date))
        )
    ]
    if 0 not in distinct:
        return codes
    has_other_code = has_gaps or bool(codes)
    if is_far[distinct == 0] or not (has_other_code or first <= 0 <= last):
        return [0.0, *codes]
    if has_other_code:
        table.notes.append(Remark.ZERO_IS_A_PERIOD(name=name))
    else:
        message = (
            f"{name!r} is 0 for some units, and the periods run from {first:g} to "
            f"{last:g}, so they are read as treated from period 0. If 0 means "
            f"never, make it missing: data[{name!r}].replace(0, float('nan'))."
        )
        table.query(Advice(message, category=DataWarning))
    return codes

"""Which rows a test uses, and why the others are left out."""

import functools
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..arguments import counted, listed
from ..errors import Advice, DataWarning, FRTError
from ..formula.expression import Expression
from ..notes import Remark
from .adoption import keep_never_treated
from .labels import check_lost_arm
from .roles import Roles
from .term_table import TermTable


class NoRowsError(FRTError):
    """Every row is left out, which in one partition among many is no error."""


class SharedRows(Advice):
    """One outcome's missing values cost another outcome rows."""


def choose_rows(table: TermTable, roles: Roles, missing: str) -> np.ndarray:
    """Mark the rows with no gap in any column in use, and no level that is left out."""
    dataset, total = table.dataset, table.dataset.rows or 0
    table.share_time_zones()
    keep_never_treated(table, roles)
    expressions = table.expressions.values()
    ordered = (*(table.expressions[text] for text in roles.outcomes), *expressions)
    if missing == "per-outcome":
        ordered = tuple(_shared(table, roles.outcomes))
    needed = [v for e in ordered if not e.fills_gaps for v in e.variables]
    gaps = {}
    for name in dict.fromkeys([*needed, *roles.design_columns]):
        if name in table.block.places:
            continue
        if (gap := np.asarray(table.whole(name).array.isna())).any():
            gaps[name] = gap
    kept = ~_any(gaps.values(), total)
    where = ", ".join(f"{name} ({gap.sum():,})" for name, gap in gaps.items())
    if gaps and missing == "raise":
        raise FRTError(
            f"There are missing values in {where}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    if not kept.any():
        raise NoRowsError(
            f"No rows are left after dropping missing values in {where}. Leave "
            "out the columns that are mostly missing."
            if gaps
            else "The data have no rows. Check the filter that made them."
        )
    if gaps:
        lost = counted(int((~kept).sum()), "row")
        table.notes.append(Remark.MISSING_ROWS(rows=lost, columns=where))
        if missing != "per-outcome":
            table.query(_shared_rows(table, gaps, roles.outcomes))
    for name in set(roles.assigned) & set(gaps):
        others = _any([gap for other, gap in gaps.items() if other != name], total)
        table.query(check_lost_arm(name, dataset.column(name), ~others))
    return _with_weight(table, roles.needs.weights, _within_levels(table, roles, kept))


def _with_weight(table: TermTable, name: str | None, kept: np.ndarray) -> np.ndarray:
    """Leave out the rows of weight zero."""
    if name is None:
        return kept
    column = table.whole(name)
    if column.dtype.kind not in "biuf":
        raise FRTError(f"weights={name!r} must hold numbers. Use pandas.to_numeric.")
    weights = column.to_numpy(float, na_value=np.nan)
    if negative := int((weights[kept] < 0).sum()):
        raise FRTError(
            f"weights={name!r} is negative in {counted(negative, 'row')}. Give weights of "
            "zero or more; zero leaves a row out."
        )
    if zeros := int((weights[kept] == 0).sum()):
        table.notes.append(Remark.WEIGHTLESS_ROWS(rows=counted(zeros, "row")))
    return kept & (weights != 0)


def wanted_rows(table: TermTable, roles: Roles) -> np.ndarray:
    """Mark the rows that the call does not leave out on purpose, by a level or a weight."""
    wanted = ~_any([rows for _, rows in _unlisted(table)], table.dataset.rows or 0)
    if (name := roles.needs.weights) is not None:
        wanted &= table.whole(name).to_numpy(float, na_value=np.nan) != 0
    return wanted


def _unlisted(table: TermTable) -> Iterator[tuple[str, np.ndarray]]:
    """Give each ``C(x, levels=...)``, and mark the rows that it has no level for."""
    for text, expression in table.expressions.items():
        if "levels" in (expression.code or ""):
            columns = {name: table.whole(name) for name in expression.variables}
            if (outside := expression.outside_levels(columns)) is not None:
                yield text, outside


def _within_levels(table: TermTable, roles: Roles, kept: np.ndarray) -> np.ndarray:
    """Leave out what ``C(x, levels=...)`` does not list; it would pass for the baseline."""
    for text, outside in _unlisted(table):
        if not (outside := outside & kept).any():
            continue
        values = table.whole(table.expressions[text].variables[0])[outside].unique()
        rows = counted(int(outside.sum()), "row")
        note = Remark.UNLISTED_ROWS(rows=rows, values=listed(values, 3), term=text)
        if any(text in term for term in roles.treatment):
            table.notes.append(note)
        else:
            message = f"{note.text()} List every level to keep them."
            table.query(Advice(message, category=DataWarning))
        kept = kept & ~outside
    return kept


def _shared(table: TermTable, outcomes: Sequence[str]) -> list[Expression]:
    """List the expressions that are not outcomes."""
    own = set(outcomes)
    return [e for text, e in table.expressions.items() if text not in own]


def _shared_rows(
    table: TermTable, gaps: dict[str, np.ndarray], outcomes: Sequence[str]
) -> Advice | None:
    """Query the rows that one outcome loses to another's missing values."""
    shared, total = _shared(table, outcomes), table.dataset.rows or 0
    only = set(table.variables([tuple(outcomes)])) - {
        v for e in shared for v in e.variables
    }
    common = _any([gap for name, gap in gaps.items() if name not in only], total)
    lost = int(_any(gaps.values(), total).sum())
    for outcome in outcomes:
        own = table.expressions[outcome].variables
        alone = _any([common, *(gaps[name] for name in own if name in gaps)], total)
        if cost := lost - int(alone.sum()):
            culprits = [name for name in gaps if name in only and name not in own]
            return SharedRows(
                f"Missing values in {listed(culprits)} cost the outcome {outcome!r} "
                f"{counted(cost, 'row')}, since outcomes share their rows. With "
                "missing='per-outcome', each keeps its own.",
                {"missing": "per-outcome"},
                category=DataWarning,
            )
    return None


def _any(masks: Collection[np.ndarray], rows: int) -> np.ndarray:
    return functools.reduce(np.logical_or, masks, np.zeros(rows, bool))

"""The schema sample: a few rows that show how to code a table too large to see at once.

They show every level of each factor, every arm, and that a column is not constant. Read
beside them, each partition is coded alike, whatever it happens to hold itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import listed
from ..data.build import build_frame
from ..data.dataset import Dataset
from ..data.frame import Frame, Needs
from ..data.roles import Roles
from ..data.rows import NoRowsError, choose_rows
from ..data.term_table import TermTable
from ..errors import Advice, FRTError
from ..formula.matrix import Value

_HEAD, _MOST_ARMS, _MOST_LEVELS = 1000, 16, 200
IN_MEMORY = (
    "Or take a sample that fits in memory, with data.sample(frac=0.01).compute()."
)


def unsupported(what: str, cure: str = "") -> FRTError:
    """Refuse something on a Dask DataFrame, with the way out."""
    way_out = f"{cure} {IN_MEMORY}" if cure else IN_MEMORY.replace("Or take", "Take")
    return FRTError(f"On a Dask DataFrame, {what}. {way_out}")


@dataclass(frozen=True)
class SchemaReader:
    """Reads one formula from any piece of a table."""

    formula: str
    needs: Needs
    missing: str
    scope: Mapping[str, Any]

    def _table(self, rows: pd.DataFrame, warnings: list[Advice]) -> TermTable:
        return TermTable(Dataset(rows, self.scope), warnings, absorbs=False)

    def columns(self, empty: pd.DataFrame) -> list[Any]:
        """Find the columns that are read, in the table's order."""
        table = self._table(empty, [])
        roles = Roles(self.formula, self.needs, table)
        used = {*table.variables([tuple(table.expressions)]), *roles.design_columns}
        for name in roles.design_columns:
            table.dataset.column(name)
        return [name for name in empty.columns if str(name) in used]

    def sample(self, *pieces: pd.DataFrame) -> pd.DataFrame:
        """Choose the schema sample of some partitions, or of some earlier samples."""
        rows = _joined(pieces)
        table = self._table(rows, [])
        roles = Roles(self.formula, self.needs, table)
        try:
            kept = choose_rows(table, roles, self.missing)
        except NoRowsError:
            kept = np.zeros(len(rows), bool)
        if not kept.any():
            return rows.iloc[:0].copy()
        table.use_rows(kept, roles.design_columns)
        chosen = [np.arange(min(_HEAD, table.rows))]
        for text, expression in table.expressions.items():
            table.value(text)
            if expression.state and not expression.is_factor_call:
                raise needs_all_rows(text)
        chosen.append(_arms([table.value(f) for term in roles.treatment for f in term]))
        for text in table.expressions:
            chosen.append(_telling_rows(text, table.value(text)))
        for names in set(self.needs.groupings) - {self.needs.clusters, ()}:
            blocks = table.groups(names)
            chosen.append(
                _firsts(blocks.codes, _MOST_LEVELS, f"blocks={blocks.name!r}")
            )
        for name in self.needs.numbers:
            chosen.append(
                _ends(pd.factorize(table.columns[name], sort=True)[0][:, None])
            )
        return rows.iloc[np.flatnonzero(kept)[np.unique(np.concatenate(chosen))]].copy()

    def frame(self, pieces: Sequence[pd.DataFrame], warnings: list[Advice]) -> Frame:
        """Read some pieces, coded as the last one is, with every factor as dummies."""
        table = self._table(_joined(pieces, leader=-1), warnings)
        return build_frame(self.formula, table, self.needs, self.missing)


def needs_all_rows(term: str) -> FRTError:
    """Refuse a term whose value on a row depends on the other rows."""
    return unsupported(
        f"each partition is read alone, but {term!r} needs all rows at once",
        "Compute it as a column first, with Dask. Covariates need no centring or scaling.",
    )


def _joined(pieces: Sequence[pd.DataFrame], leader: int = 0) -> pd.DataFrame:
    """Stack pieces. Categories are ordered as in the `leader`, then as they first occur.

    Each partition may list its categories in its own order, or lack some.
    """
    filled = [piece for piece in pieces if len(piece)] or [*pieces[:1]]
    if len(filled) == 1:
        return filled[0]
    for name in filled[0].columns:
        dtypes = [piece[name].dtype for piece in (filled[leader], *filled)]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            levels, ordered = _all_categories(dtypes)
            for j, piece in enumerate(filled):
                filled[j] = piece.copy(deep=False)
                filled[j][name] = piece[name].cat.set_categories(
                    levels, ordered=ordered
                )
    return pd.concat(filled, ignore_index=True)


def _all_categories(dtypes: Sequence[pd.CategoricalDtype]) -> tuple[pd.Index, bool]:
    """Give the categories of all, and whether their orders agree on a scale."""
    first, *others = (dtype.categories for dtype in dtypes)
    others = [own for own in others if not own.equals(first)]
    levels = first.append(others).unique() if others else first
    if not all(dtype.ordered for dtype in dtypes):
        return levels, False
    if not others:
        return levels, True
    fullest = max([first, *others], key=len)
    places = (fullest.get_indexer(own) for own in (first, *others))
    if not all((np.diff(own, prepend=-1) > 0).all() for own in places):
        raise unsupported(
            f"the partitions do not agree on the order of {listed(levels, 4)}",
            "Give that column one pandas.CategoricalDtype, with data.astype().",
        )
    return fullest, True


def _firsts(
    codes: np.ndarray, most: int, name: str, cure: str = "Merge some of them."
) -> np.ndarray:
    firsts = np.flatnonzero(~pd.Series(codes).duplicated())
    if len(firsts) > most:
        raise unsupported(f"{name} may have at most {most} values", cure)
    return firsts


def _ends(numbers: np.ndarray) -> np.ndarray:
    return np.append(numbers.argmin(axis=0), numbers.argmax(axis=0))


def _telling_rows(text: str, value: Value) -> np.ndarray:
    if value.levels is not None:
        return _firsts(value.levels.codes, _MOST_LEVELS, f"the factor {text!r}")
    numbers = np.reshape(value.numbers, (len(value.numbers), -1))  # type: ignore[arg-type]
    return _ends(numbers[:, np.ptp(numbers[:_HEAD], axis=0) == 0])


def _arms(values: Sequence[Value]) -> np.ndarray:
    codes = np.zeros(1, np.int64)
    for value in values:
        own = value.numbers if value.levels is None else value.levels.codes
        for column in np.reshape(own, (len(own), -1)).T:  # type: ignore[arg-type]
            own_codes, distinct = pd.factorize(column)
            codes = pd.factorize(codes * len(distinct) + own_codes)[0]
    cure = "Keep the rows of a few arms at a time, or put a dose in a few bins."
    return _firsts(codes, _MOST_ARMS, "the treatment, with all its terms,", cure)

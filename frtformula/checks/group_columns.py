"""The columns of the user's data that could label groups, in the formula or not."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..data.labels import is_named_as_id, is_named_as_time
from ..linear.groups import Groups

# On wide data, so many columns are read, and so many kept; the likely names come first.
_MOST_READ, _MOST_KEPT = 200, 24
# On long data, a few stretches of consecutive rows stand for all.
_STRETCHES, _STRETCH = 8, 8192
# An identifier may be missing in this share of the rows.
_MOST_GAPS, _MANY_LABELS = 0.2, 20


@dataclass(frozen=True, eq=False)
class GroupColumn(Groups):
    """Groups from one column. Numbers and dates are in order, and text as it first occurs."""

    is_number: bool = False
    is_time: bool = False

    @property
    def is_id(self) -> bool:
        """Whether its values are surely labels, and not amounts or times."""
        return not self.is_time and (not self.is_number or is_named_as_id(self.name))

    @cached_property
    def is_amount(self) -> bool:
        """Whether its numbers heap on a few values, as sums of money and counts do."""
        if self.is_id or self.is_time:
            return False
        sizes = self.sizes()
        return bool(sizes.max() > 4 * np.median(sizes))


class CandidateGroups:
    """Reads columns on the rows `kept`. It is not stored, for it holds the user's data.

    Attributes
    ----------
    sample : ndarray
        The rows, among those kept, on which `columns` are given.
    """

    def __init__(
        self, dataset: Dataset, kept: np.ndarray, skip: Collection[str]
    ) -> None:
        self.dataset, self._rows, self._skip = dataset, np.flatnonzero(kept), set(skip)
        self.sample = np.arange(len(self._rows))
        if len(self._rows) > _STRETCHES * _STRETCH:
            starts = np.linspace(0, len(self._rows) - _STRETCH, _STRETCHES).astype(int)
            self.sample = np.add.outer(starts, np.arange(_STRETCH)).ravel()

    @cached_property
    def columns(self) -> list[GroupColumn]:
        """The columns of labels, dates or whole numbers in which values repeat."""
        names = [name for name in self.dataset.names if name not in self._skip]
        names.sort(
            key=lambda name: not (is_named_as_id(name) or is_named_as_time(name))
        )
        found = (
            self._read(name, self._rows[self.sample]) for name in names[:_MOST_READ]
        )
        # Dummies come in hundreds, and are of use only if they are named for what they are.
        useful = (g for g in found if g and (g.count > 2 or g.is_time or g.is_id))
        return list(itertools.islice(useful, _MOST_KEPT))

    def numbers(self, name: str) -> np.ndarray | None:
        """Read any column on every row that is kept, if it holds numbers."""
        column = self.dataset.column(name).iloc[self._rows]
        return column.to_numpy(float) if column.dtype.kind in "iuf" else None

    def on_all_rows(self, column: GroupColumn) -> GroupColumn | None:
        """Read a column again, on every row that is kept."""
        is_whole = len(self.sample) == len(self._rows)
        return column if is_whole else self._read(column.name, self._rows)

    def labels(self, name: str, rows: np.ndarray) -> pd.Series | None:
        """Read some rows of a column that the call may not use, if they can be labels."""
        try:
            column = self.dataset.some_rows(name, rows)
            pd.unique(column[:64])
        except Exception:  # Whatever an unused column holds, it must not stop the test.
            return None
        return column

    def _read(self, name: str, rows: np.ndarray) -> GroupColumn | None:
        if (
            self.dataset.holds_fractions(name)
            or (column := self.labels(name, rows)) is None
        ):
            return None
        kind = column.dtype.kind
        if kind == "f" and (np.abs(np.modf(column.to_numpy())[0]) > 0).any():
            return None
        codes, labels = pd.factorize(column, sort=kind != "O")
        if not 1 < len(labels) < len(codes) - 8:
            return None
        # A table's own row labels repeat only because its rows were expanded.
        origin = self.dataset.origin
        if origin is not None and len(labels) > 0.8 * len(np.unique(origin[rows])):
            return None
        if codes.min() < 0:
            if (codes < 0).mean() > _MOST_GAPS or not (
                kind == "O" or is_named_as_id(name)
            ):
                return None
            if len(labels) < _MANY_LABELS and not is_named_as_id(name):
                # A category's gaps are one more level, and not so many groups of one.
                return GroupColumn(name, codes + 1, pd.RangeIndex(len(labels) + 1))
            codes = self._filled(codes, rows)
            return GroupColumn(name, codes, pd.RangeIndex(codes.max() + 1), kind != "O")
        is_years = kind in "iuf" and labels[0] >= 1900 and labels[-1] <= 2100
        is_time = kind == "M" or is_years or bool(is_named_as_time(name))
        is_time = is_time and not is_named_as_id(name)
        return GroupColumn(name, codes, pd.Index(labels), kind in "biuf", bool(is_time))

    def _filled(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Fill the gaps from a finer identifier, as a county tells its state.

        What is still unknown becomes a group of its own.
        """
        known, units = pd.Series(codes).where(codes >= 0), np.arange(len(codes))
        names = (
            n for n in self.dataset.names if is_named_as_id(n) and n not in self._skip
        )
        for name in itertools.islice(names, _MOST_KEPT):
            if (column := self.labels(name, rows)) is None:
                continue
            finer = pd.factorize(column)[0]
            is_coarsest = finer.min() >= 0 and finer.max() < units.max()
            if is_coarsest and known.groupby(finer).nunique().max() == 1:
                units = finer
        known = known.groupby(units).transform("first").to_numpy()
        return pd.factorize(np.where(np.isnan(known), -1 - units, known))[0]

"""``freq_weights=``: the counts of a frequency table, and the rows that it stands for."""

import numpy as np
import pandas as pd

from ..errors import FRTError
from .dataset import Dataset

# Rows that a table may be expanded to. Past a trillion units, rounding would hide ties.
MOST_ROWS, _MOST_UNITS = 20_000_000, 10**12


class RepeatedRows(Dataset):
    """The rows of a `table` at the places in `origin`. Its column `hidden` is not listed."""

    origin: np.ndarray

    def __init__(self, table: Dataset, origin: np.ndarray, hidden: str) -> None:
        super().__init__({}, table.scope)
        self._table, self.origin, self.rows = table, origin, len(origin)
        self.names = [name for name in table.names if name != hidden]
        self.left_out = table.left_out
        self.is_pandas, self.plain_numbers = table.is_pandas, {}

    def has(self, name: str) -> bool:
        return self._table.has(name)

    def column(self, name: str) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = self.some_rows(name, np.arange(len(self.origin)))
        return self._columns[name]

    def holds_fractions(self, name: str) -> bool:
        return self._table.holds_fractions(name)

    def some_rows(self, name: str, rows: np.ndarray) -> pd.Series:
        return self._table.column(name).iloc[self.origin[rows]].reset_index(drop=True)

    def unknown(self, name: str) -> str:
        return self._table.unknown(name)


def read_counts(table: Dataset, name: str) -> np.ndarray:
    """Require whole numbers that are not negative."""
    column = table.column(name)
    if column.dtype.kind not in "biuf":
        raise FRTError(
            f"freq_weights={name!r} must be a column of whole numbers. Use pandas.to_numeric."
        )
    counts = column.to_numpy(float)
    for is_bad, cause, cure in (
        (np.isnan(counts), "missing", "Put 0 for an empty cell, as with fillna(0)"),
        (counts < 0, "negative", "Give the number of units in each row"),
        (
            np.isinf(counts) | (np.floor(counts) != counts),
            "not a whole number",
            "Give the number of units in each row, or use weights= for sampling weights",
        ),
    ):
        if is_bad.any():
            row = int(is_bad.argmax())
            raise FRTError(
                f"freq_weights={name!r} counts units, but is {cause} in row {row} "
                f"({counts[row]:g}). {cure}."
            )
    if not 0 < counts.sum() <= _MOST_UNITS:
        raise FRTError(
            f"freq_weights={name!r} adds up to {counts.sum():,.0f} units, and must be from 1 "
            "to a trillion. Name the column that counts the units in each row."
        )
    return counts.astype(np.int64)


def expanded(table: Dataset, name: str, counts: np.ndarray) -> RepeatedRows:
    """Give each unit its own row."""
    if counts.sum() > MOST_ROWS:
        raise FRTError(
            f"This call needs a row for each of the {counts.sum():,} units in {name!r}, and "
            f"takes up to {MOST_ROWS:,}. Use a random sample of the units."
        )
    return RepeatedRows(table, np.arange(len(counts)).repeat(counts), name)

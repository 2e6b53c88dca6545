"""Columns from any kind of data frame, as plain pandas Series."""

import difflib
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..dtypes import normalise
from ..errors import FRTError


class ArrowTable(Protocol):
    """A polars or pyarrow table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class LazyTable(Protocol):
    """A polars LazyFrame or a DuckDB relation."""

    def limit(self, n: int) -> Any: ...


Data = pd.DataFrame | ArrowTable | LazyTable | Mapping[str, Any] | np.ndarray


class Collected(NamedTuple):
    """Some columns of a query, and how many of its columns were `left_out`."""

    table: Any
    left_out: int


class Dataset:
    """The user's data and, behind it, the vectors of the caller's scope."""

    origin: np.ndarray | None = (
        None  # Each row's place in the user's data, if not its own.
    )

    def __init__(self, data: Any, scope: Mapping[str, Any]) -> None:
        self.scope = scope
        data, self.left_out = data if isinstance(data, Collected) else (data, 0)
        self._data = _as_mapping(data)
        keys = list(
            self._data.columns if hasattr(self._data, "columns") else self._data
        )
        self.is_pandas = isinstance(data, pd.DataFrame)
        self._keys = {str(key): key for key in keys}
        self.names = list(self._keys)
        self._index = self._data.index if isinstance(data, pd.DataFrame) else None
        self.rows: int | None = None if isinstance(data, Mapping) else len(data)
        self._columns: dict[str, pd.Series] = {}
        self._fractions: set[str] | None = None
        if self.rows is None:
            vectors = (len(v) for v in self._data.values() if _is_vector(v))
            self.rows = next(vectors, None)

    def has(self, name: str) -> bool:
        """Tell whether `name` has a value for each row."""
        if name in self._keys:
            return True
        value: Any = self.scope.get(name)
        return _is_vector(value) and len(value) == self.rows

    def column(self, name: str) -> pd.Series:
        """Read a column by position, whatever its index and dtype were."""
        if name not in self._columns:
            if not self.has(name):
                raise FRTError(self.unknown(name))
            in_data = name in self._keys
            raw = self._data[self._keys[name]] if in_data else self.scope[name]
            self._columns[name] = normalise(self._series(name, raw), name)
        return self._columns[name]

    def is_numeric(self, name: str) -> bool:
        """Tell whether a column holds numbers, if possible without reading it."""
        return name in self.plain_numbers or self.column(name).dtype.kind in "biuf"

    @cached_property
    def plain_numbers(self) -> dict[str, int]:
        """The places of a pandas table's doubles and integers, which can be read as a block."""
        if not self.is_pandas or len(self._keys) < len(
            getattr(self._data, "columns", [])
        ):
            return {}
        kinds = enumerate(zip(self._keys, self._data.dtypes, strict=True))
        return {
            name: place
            for place, (name, dtype) in kinds
            if isinstance(dtype, np.dtype)
            and (dtype.kind in "biu" or dtype == np.float64)
        }

    def block(self, names: Sequence[str]) -> np.ndarray:
        """Copy some of those as ``[column, row]``."""
        places, out = (
            [self.plain_numbers[name] for name in names],
            np.empty((len(names), len(self._data))),
        )
        step = max(
            1, 2**21 // max(len(self._data), 1)
        )  # A few at a time need no second copy.
        for first in range(0, len(places), step):
            some = self._data.iloc[:, places[first : first + step]]
            out[first : first + step] = some.to_numpy(float).T
        return out

    def holds_fractions(self, name: str) -> bool:
        """Tell at a glance whether a column of a pandas table is surely no label."""
        if name in self._columns:
            head = self._columns[name].to_numpy()[:64]
            return head.dtype.kind == "f" and bool((np.abs(np.modf(head)[0]) > 0).any())
        if self._fractions is None:
            self._fractions = set()
            if self.is_pandas:
                head = self._data.iloc[:64].select_dtypes([np.float64, np.float32])
                values = head.to_numpy(float, na_value=np.nan)
                found = (np.abs(np.modf(values)[0]) > 0).any(axis=0)
                self._fractions = set(map(str, head.columns[found]))
        return name in self._fractions

    def some_rows(self, name: str, rows: np.ndarray) -> pd.Series:
        """Read a few rows of one of the data's columns, without converting the others."""
        if len(rows) == self.rows:
            return self.column(name)
        raw = (
            self._columns[name]
            if name in self._columns
            else self._data[self._keys[name]]
        )
        if isinstance(raw, pd.Series):
            return normalise(pd.Series(raw.array[rows]), name)
        if type(raw).__module__.startswith("narwhals"):
            return normalise(pd.Series(_from_narwhals(raw[rows])), name)
        return pd.Series(self.column(name).array[rows])

    def unknown(self, name: str) -> str:
        """Say that a name was not found, and what may have been meant."""
        message = f"{name!r} is not a column of the data."
        if self._index is not None and name in self._index.names:
            return f"{message} It is in the index: pass data.reset_index()."
        if _is_vector(self.scope.get(name)):
            return (
                f"{message} The variable of that name has {len(self.scope[name])} "
                f"values, but the data have {self.rows} rows. Add it as a column."
            )
        for known, mark in itertools.product(self.names[:3], ";\t|,"):
            if mark in known and name in (
                p.strip('" \ufeff') for p in known.split(mark)
            ):
                return (
                    f"{message} It is part of the column {known[:60]!r}, so the file's "
                    f"columns were not split. Read it with sep={mark!r}"
                    + (
                        ", and decimal=',' if its numbers have commas."
                        if mark == ";"
                        else "."
                    )
                )
        if name[:2] in ("i.", "c.") and name[2:] in self._keys:
            ours = f"C({name[2:]})" if name[0] == "i" else name[2:]
            return f"{message} Stata's {name} is written {ours}."
        folded = {known.casefold(): known for known in self.names}
        if close := difflib.get_close_matches(name.casefold(), folded, 1):
            return f"{message} Did you mean {folded[close[0]]!r}?"
        shown = ", ".join(self.names[:12]) + (", ..." if len(self.names) > 12 else "")
        return f"{message} The columns are: {shown}. Put odd names in `backticks`."

    def _series(self, name: str, raw: Any) -> pd.Series:
        if isinstance(raw, pd.DataFrame):
            raise FRTError(
                f"The data have several columns called {name!r}. Rename them."
            )
        if type(raw).__module__.startswith(("narwhals", "polars", "pyarrow")):
            raw = _from_narwhals(raw)
        elif isinstance(raw, pd.Series):
            self._index = raw.index if self._index is None else self._index
            if not raw.index.equals(self._index):
                raise FRTError(
                    f"The index of {name!r} is not that of the other columns, so its "
                    "rows may not match. Put all columns in one DataFrame first."
                )
        if not _is_vector(raw) or len(raw) != self.rows:
            raise FRTError(
                f"The column {name!r} must be one-dimensional with the same length as "
                f"the others ({self.rows} rows). Give each column one value per row."
            )
        if isinstance(raw, np.ndarray) and not raw.dtype.isnative:
            raw = raw.astype(raw.dtype.newbyteorder("="))
        if isinstance(raw, np.ma.MaskedArray) and raw.dtype.kind in "iu":
            raw = pd.arrays.IntegerArray(raw.data, np.ma.getmaskarray(raw))
        if isinstance(raw, list | tuple):
            # Integers with a gap would pass through floating point, and be rounded.
            series = pd.Series(raw)
            is_long = series.dtype.kind == "f" and series.abs().max() > 2**53
            return pd.Series(raw, dtype=object) if is_long else series
        return pd.Series(raw.array if isinstance(raw, pd.Series) else raw, copy=False)


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        return True
    if type(value).__name__ in ("Series", "ChunkedArray") or (
        type(value).__module__.startswith("pyarrow") and hasattr(value, "null_count")
    ):
        return True
    arrays = np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    return isinstance(value, arrays) and value.ndim == 1


def _as_mapping(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | Mapping):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    import narwhals.stable.v1 as nw

    try:
        return nw.from_native(data, eager_only=True)
    except TypeError as error:
        raise FRTError(
            "data= must be a pandas, polars, pyarrow, DuckDB or Dask table, or a dict of "
            f"arrays, not a {type(data).__name__}. Convert it to one of those."
        ) from error


def _from_narwhals(raw: Any) -> Any:
    import narwhals.stable.v1 as nw

    if type(raw).__module__.startswith("pyarrow"):
        return raw.to_pandas(integer_object_nulls=True)
    series = nw.from_native(raw, series_only=True)
    if nw.dependencies.is_pyarrow_chunked_array(series.to_native()):
        return series.to_native().to_pandas(integer_object_nulls=True)
    if series.dtype == nw.Enum:
        levels = list(series.to_native().dtype.categories)
        return pd.Categorical(series.to_list(), levels, ordered=True)
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    # NumPy has no integers of 128 bits.
    is_wide = str(series.to_native().dtype).endswith("Int128")
    if is_wide or (series.dtype.is_integer() and series.null_count()):
        return np.array(series.to_list(), dtype=object)
    if zone := getattr(series.dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return series.to_numpy()

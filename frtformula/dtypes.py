"""Any column's dtype, reduced to a number, a date, a category or text."""

import contextlib
import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from .errors import FRTError

_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)


def normalise(series: pd.Series, name: str) -> pd.Series:
    """Reduce a dtype to a NumPy number, a date, a category or objects.

    Integers and booleans with gaps stay nullable until those rows are dropped, so
    that long identifiers are not rounded.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        arrow = series.array.__arrow_array__()
        series = arrow.to_pandas(integer_object_nulls=True)
    elif isinstance(dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    elif isinstance(dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return series
    if dtype.kind == "c":
        raise FRTError(f"{name!r} holds complex numbers. Use its real part or modulus.")
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype) or (dtype.kind != "f" and series.hasnans):
            return series
        plain = dtype.numpy_dtype
        gaps = {"na_value": np.nan} if dtype.kind == "f" else {}
        return pd.Series(series.to_numpy(plain, **gaps))
    return _from_objects(series.astype(object), name)


def _from_objects(series: pd.Series, name: str) -> pd.Series:
    present = series.dropna()
    kinds = set(map(type, present))
    if any(kind.__name__ == "StataMissingValue" for kind in kinds):
        is_missing = [type(value).__name__ == "StataMissingValue" for value in series]
        return _from_objects(series.mask(is_missing), name)
    if any(issubclass(kind, list | dict | set | np.ndarray) for kind in kinds):
        raise FRTError(
            f"{name!r} holds lists or other containers. Give a value per row."
        )
    if kinds and all(issubclass(kind, datetime.date) for kind in kinds):
        try:
            times = pd.to_datetime(series, utc=True)
            zones = {getattr(time, "tzinfo", None) for time in present}
            # pytz has an object for each offset, but one name for the zone.
            if len({str(zone) for zone in zones}) == 1 and None not in zones:
                return times.dt.tz_convert(zones.pop())
            return times
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 stops at the year 2262.
            return pd.Series(np.array(series.where(series.notna(), None), "M8[us]"))
    if all(issubclass(kind, _NUMBER) for kind in kinds):
        whole = all(issubclass(kind, numbers.Integral | np.bool_) for kind in kinds)
        if kinds == {decimal.Decimal}:  # As databases give long identifiers.
            whole = all(v.is_finite() and v == int(v) for v in present)
        if kinds and whole:
            kind = "Int64" if present.min() < 0 or present.max() < 2**63 else "UInt64"
            with contextlib.suppress(OverflowError):
                integers = present.astype(kind.lower()).astype(kind)
                return normalise(integers.reindex(series.index), name)
        return present.astype(float).reindex(series.index)
    return series


def as_categorical(series: pd.Series) -> pd.Categorical:
    """Code the levels that occur, in the dtype's order or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if series.dtype == np.float16:
        series = series.astype(float)
    codes, levels = pd.factorize(series)
    try:
        order = levels.argsort()
    except TypeError:
        order = levels.map(str).argsort()
    return pd.Categorical.from_codes(
        np.append(np.argsort(order), -1)[codes], levels[order]
    )


def as_days(series: pd.Series) -> pd.Series:
    """Turn dates into days since 1970, and durations into days.

    One instant has one value, in whatever time zone it is given.
    """
    if series.dtype.kind == "M":
        instants = series.dt.tz_convert(None) if series.dt.tz else series
        series = instants - np.datetime64(0, "s")
    return series / np.timedelta64(86_400, "s")


def in_zone(dates: pd.Series, zone: Any) -> pd.Series:
    """Read dates that have no time zone as the time on the clocks of this one."""
    is_summer = np.ones(len(dates), bool)
    return dates.dt.tz_localize(zone, is_summer, nonexistent="shift_forward")

"""The dates and durations that a term takes from the caller's variables."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..dtypes import as_days, in_zone

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_MAKES_DATES = re.compile(
    r"""\.dt\b|['"]|\b([Tt]imedelta(64)?|Timestamp|datetime(64)?|date|DateOffset)\("""
)


def needs_real_dates(code: str, objects: Mapping[str, Any]) -> bool:
    """Tell whether a term does more with dates than it could with numbers of days."""

    def is_used_as_dates(name: str, value: Any) -> bool:
        if isinstance(value, _TIMES):
            return f"{name}." in code
        is_list = isinstance(
            value, list | tuple | set | np.ndarray | pd.Index | pd.Series
        )
        return is_list and isinstance(next(iter(value), None), _TIMES)

    has_dates = any(is_used_as_dates(*item) for item in objects.items())
    return has_dates or bool(_MAKES_DATES.search(code))


def like_columns(
    objects: Mapping[str, Any], columns: Sequence[pd.Series], counts_days: bool
) -> dict[str, Any]:
    """Give each single date or duration the form of the `columns` that it meets."""
    zone = next((c.dt.tz for c in columns if c.dtype.kind == "M" and c.dt.tz), None)
    converted = {}
    for name, value in objects.items():
        if not isinstance(value, _TIMES):
            continue
        is_date = isinstance(value, datetime.date | np.datetime64)
        series = pd.Series([pd.Timestamp(value) if is_date else pd.Timedelta(value)])
        if is_date and zone and series.dt.tz is None:
            series = in_zone(series, zone)
        converted[name] = (as_days(series) if counts_days else series).iloc[0]
    return converted

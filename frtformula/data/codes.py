"""Numbers that are not measurements: codes for missing, and rounded identifiers."""

import re

import numpy as np
import pandas as pd

from ..arguments import counted, listed
from ..errors import Advice, Code, DataWarning

# 99, 998, 999.9, 777, -9, -88, and the limits of 16 and 32 bits.
_CODE = re.compile(
    r"-?(9+[6-9](\.9+)?|7{2,}|8{2,})|-[789]|-?3276[78]|65535|-?214748364[78]|4294967295"
)


def is_code(value: float) -> bool:
    """Tell whether a number is one that surveys use for a missing answer."""
    return bool(_CODE.fullmatch(f"{value:.4f}".rstrip("0").rstrip(".")))


def missing_codes(column: pd.Series) -> list[float]:
    """Find the survey codes that lie far outside a column's other values."""
    if column.dtype.kind not in "iuf" or not isinstance(column.dtype, np.dtype):
        return []
    values = (column.dropna() if column.hasnans else column).to_numpy()
    ends: list[float] = []
    while len(ends) < 6 and len(values):
        found = {float(end) for end in (values.min(), values.max()) if is_code(end)}
        if not found:
            break
        ends += sorted(found)
        values = values[~np.isin(values, list(found))]
    if not ends or not len(values) or values.min() == values.max():
        return []
    low, high = float(values.min()), float(values.max())
    # A negative code in a column of amounts need not be far to be out of place.
    return [
        code
        for code in ends
        if max(low - code, code - high) > 1.5 * (high - low)
        or (code <= -9 and low >= 0)
    ]


def check_codes(columns: dict[str, pd.Series], is_pandas: bool) -> Advice | None:
    """Query the columns that hold such codes."""
    found = {name: codes for name in columns if (codes := missing_codes(columns[name]))}
    if not found:
        return None
    found = {
        name: [int(c) if c.is_integer() else c for c in found[name]] for name in found
    }
    where = "; ".join(
        f"{name!r} has {listed(codes)} in "
        f"{counted(int(columns[name].isin(codes).sum()), 'row')}"
        for name, codes in list(found.items())[:5]
    )
    return Advice(
        f"Some values lie far outside the others, and look like codes for missing: "
        f"{where}. They are used as numbers. If they are codes, set them to NaN.",
        {"data": Code(f"data.replace({found}, float('nan'))")} if is_pandas else {},
        DataWarning,
    )


def check_identifier(name: str, column: pd.Series) -> Advice | None:
    """Query labels that were stored as floating point, past the whole numbers it holds."""
    if column.dtype.kind != "f" or not isinstance(column.dtype, np.dtype):
        return None
    if not np.inf > column.abs().max() > 2 ** (np.finfo(column.dtype).nmant + 1):
        return None
    return Advice(
        f"{name!r} labels groups with floating-point numbers too large to be exact, so "
        "different labels may have merged. Read it as text, or with dtype='Int64'.",
        category=DataWarning,
    )

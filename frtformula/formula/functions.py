"""The functions that a formula may call, R's and fixest's spellings among them."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .source import as_categorical


def _extending(spline: Any) -> Any:
    """Let a spline carry on past its knots, where replicates will fall."""
    return functools.update_wrapper(
        functools.partial(spline, extrapolation="extend"), spline
    )


def _relevel(values: Any, ref: Any) -> Any:
    """Make a factor whose baseline is `ref`."""
    factor = as_categorical(pd.Series(getattr(values, "__wrapped__", values)))
    return TRANSFORMS["C"](pd.Series(factor), TRANSFORMS["contr"].treatment(base=ref))


def _indicators(values: Any, ref: Any = None) -> Any:
    """Make a factor, as fixest's ``i`` does."""
    return TRANSFORMS["C"](values) if ref is None else _relevel(values, ref)


def _combine(*items: Any) -> list[Any]:
    if any(np.ndim(item) for item in items):
        raise TypeError("R's c() lists constants. For a factor, write a capital C()")
    return list(items)


FUNCTIONS = {
    **TRANSFORMS,
    **dict.fromkeys(["factor", "as_factor"], TRANSFORMS["C"]),
    "bs": _extending(TRANSFORMS["bs"]),
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "asinh": np.arcsinh,
    "ifelse": np.where,
    "exp10": functools.partial(np.power, 10.0),
    "relevel": _relevel,
    "i": _indicators,
    "c": _combine,
    "TRUE": True,
    "FALSE": False,
}

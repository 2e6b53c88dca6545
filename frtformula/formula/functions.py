"""The functions that a formula may call, R's and fixest's spellings among them."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from ..dtypes import as_categorical
from ..linear.memory import require_room
from .limits import with_few_columns


class SplineBasis(dict[int, np.ndarray]):
    """A matrix's columns, numbered from 1 as formulaic wants them, and the `matrix`."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(enumerate(matrix.T, 1))
        self.matrix = matrix


@stateful_transform
def _spline(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """Make formulaic's ``bs``, carried on past its knots, where replicates will fall."""
    if arguments or set(options) != {"knots", "degree"} or options["degree"] != 1:
        options = {"extrapolation": "extend", **options}
        return TRANSFORMS["bs"](values, *arguments, _state=_state, **options)
    # A linear spline has a B-spline basis that needs no recursion.
    values = np.asarray(values, float)
    ends = _state.setdefault("ends", (np.nanmin(values), np.nanmax(values)))
    knots = np.array([ends[0], *sorted(options["knots"]), ends[1]], float)
    if not (np.diff(knots) > 0).all():
        return TRANSFORMS["bs"](
            values, extrapolation="extend", _state=_state, **options
        )
    piece = np.clip(np.searchsorted(knots, values) - 1, 0, len(knots) - 2)
    share = (values - knots[piece]) / np.diff(knots)[piece]
    rows = np.arange(len(values))
    basis = np.zeros((len(knots), len(values)))
    basis[piece, rows], basis[piece + 1, rows] = 1 - share, share
    return SplineBasis(basis[1:].T)


def _relevel(values: Any, ref: Any) -> Any:
    """Make a factor whose baseline is `ref`."""
    factor = as_categorical(pd.Series(getattr(values, "__wrapped__", values)))
    base = _like_levels([ref], factor.categories)[0]
    return TRANSFORMS["C"](pd.Series(factor), TRANSFORMS["contr"].treatment(base=base))


def _like_levels(references: list[Any], levels: pd.Index) -> list[Any]:
    """Read references as dates if the levels are. A number counts days since 1970."""
    if not isinstance(levels, pd.DatetimeIndex):
        return references
    dates = (
        pd.Timestamp(own, unit="D")
        if isinstance(own, int | float)
        else pd.Timestamp(own)
        for own in references
    )
    return [date if date.tz else date.tz_localize(levels.tz) for date in dates]


def _references(ref: Any, levels: pd.Index) -> list[Any]:
    """List the levels that `ref` names, or else the first. Never is among them."""
    never = [level for level in levels if level in (np.inf, -np.inf)]
    if ref is None:
        return [*levels.drop(never)[:1], *never]
    given = _like_levels(list(ref) if pd.api.types.is_list_like(ref) else [ref], levels)
    # A code for never, such as 9999, may have been made infinite already.
    given = [own for own in given if own in levels or not (never and abs(own) >= 99)]
    if not given or any(own not in levels for own in given):
        raise ValueError(f"ref={ref!r} is not among its values")
    return [*given, *never]


def _label(level: Any) -> Any:
    """Name a column for its level, with every digit."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    is_day = isinstance(level, pd.Timestamp) and level == level.normalize()
    return level.date() if is_day else level


@stateful_transform
def _indicators(
    values: Any, times: Any = None, ref: Any = None, _state: Any = None
) -> Any:
    """Make a column for each value but those in `ref`, as fixest's ``i`` does.

    Each is multiplied by `times`. An infinite value, as of a unit that is never
    treated, has no column, nor has one that the observed data lack.
    """
    values = pd.Series(values)
    if "references" not in _state:
        levels = as_categorical(values).categories
        _state["references"] = _references(ref, levels)
        _state["levels"] = levels.drop(_state["references"])
    base, *others = _state["references"]
    if times is None and values.dtype.kind not in "iufM":  # A factor of its own.
        if others:
            values = values.astype("category")
            if base not in values.cat.categories:  # As in a few rows of a replicate.
                values = values.cat.add_categories([base])
            values = values.mask(values.isin(others), base)
        return _relevel(values, base)
    require_room(len(values), len(_state["levels"]), "i()")
    factor = 1.0 if times is None else np.asarray(times, float)
    return {
        _label(level): (values == level).to_numpy() * factor
        for level in _state["levels"]
    }


def _ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """Keep the two parts together, until they are scored."""
    return np.column_stack(np.broadcast_arrays(numerator, denominator)).astype(float)


def _surv(time: Any, event: Any = 1, *more: Any, type: str = "right") -> np.ndarray:
    """Do the same for times and events, under R's names. With no `event`, none is censored."""
    if more or type != "right":
        raise TypeError("only right censoring is supported, as in Surv(time, event)")
    return _ratio(time, event)


def _combine(*items: Any) -> list[Any]:
    if any(np.ndim(item) for item in items):
        raise TypeError("R's c() lists constants. For a factor, write a capital C()")
    return list(items)


FUNCTIONS = {
    **TRANSFORMS,
    **dict.fromkeys(["factor", "as_factor"], TRANSFORMS["C"]),
    **{
        name: with_few_columns(name, _spline if name == "bs" else TRANSFORMS[name])
        for name in ("bs", "cc", "cr", "cs", "poly", "hashed")
        if name in TRANSFORMS
    },
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "asinh": np.arcsinh,
    "ifelse": np.where,
    "exp10": functools.partial(np.power, 10.0),
    "relevel": _relevel,
    "i": _indicators,
    "c": _combine,
    "Surv": _surv,
    "ratio": _ratio,
    "TRUE": True,
    "FALSE": False,
}

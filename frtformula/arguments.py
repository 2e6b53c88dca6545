"""Checks of the arguments that several public functions share."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import FRTError, warn

Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | None


def listed(items: Iterable[Any], most: int = 6) -> str:
    """Quote a few items for a message."""
    shown = [repr(i.item() if isinstance(i, np.generic) else i) for i in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(count: int, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """Require one of some strings."""
    if not isinstance(value, str) or value not in options:
        raise FRTError(f"{name}= must be one of {listed(options)}, not {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Require an integer of at least `least`; 1e6 counts as one."""
    whole = isinstance(value, Integral) or (
        isinstance(value, float) and value.is_integer()
    )
    if isinstance(value, bool) or not whole or value < least:
        raise FRTError(
            f"{name}= must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def number(
    name: str, value: Any, above: float = -math.inf, below: float = math.inf
) -> float:
    """Require a finite number strictly between two limits."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not above < float(value) < below:
        sides = {"above": above, "below": below}
        limits = [
            f" {side} {end:g}" for side, end in sides.items() if math.isfinite(end)
        ]
        raise FRTError(
            f"{name}= must be a finite number{' and'.join(limits)}, not {value!r}."
        )
    return float(value)


def significance_level(alpha: Any) -> float:
    """Require a level, and query one that is probably the confidence level."""
    alpha = number("alpha", alpha, 0, 1)
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} is the significance level, so it gives {100 * (1 - alpha):.3g}% "
            f"intervals. For {100 * alpha:g}% intervals, write alpha={1 - alpha:.3g}."
        )
    return alpha


def column_names(name: str, value: Any) -> tuple[str, ...]:
    """Require None, a column's name, or a list of names."""
    if value is None:
        return ()
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(
        isinstance(n, str) for n in names
    ):
        raise FRTError(
            f"{name}= must be the name of a column, or a list of names, not a "
            f"{type(value).__name__}. Put the values in the data and name the column."
        )
    return tuple(names)


def seed_from(rng: Seed) -> int:
    """Give the integer that repeats a run."""
    sources = np.random.Generator, np.random.SeedSequence, np.random.BitGenerator
    if rng is None or isinstance(rng, sources):
        return int(np.random.default_rng(rng).integers(2**48))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or int(rng) < 0:
        raise FRTError(
            "rng= must be a non-negative integer, a NumPy Generator or SeedSequence, or None, "
            f"not {rng!r}."
        )
    return int(rng)

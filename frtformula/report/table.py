"""Tables of formatted cells, and the formats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

Facts = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns are words; the others are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    caption: str = ""


def figure(value: float) -> str:
    """Write about four significant digits, in a width that does not depend on units."""
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value + 0:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.{min(6, max(0, 3 - math.floor(math.log10(abs(value)))))}f}"


def ends(lower: float, upper: float, estimate: float) -> tuple[str, str]:
    """Write an interval's ends with the same decimals, and enough to tell them apart."""
    size = max(
        (abs(v) for v in (lower, upper, estimate) if math.isfinite(v)), default=0
    )
    if not size:
        return figure(lower), figure(upper)
    if not 1e-4 <= size < 1e7:
        return f"{lower:z.3e}", f"{upper:z.3e}"
    decimals = min(6, max(0, 3 - math.floor(math.log10(size))))
    if 0 < upper - lower < math.inf:
        decimals = max(decimals, min(1 - math.floor(math.log10(upper - lower)), 9))
    return f"{lower:z.{decimals}f}", f"{upper:z.{decimals}f}"


def interval(lower: float, upper: float, estimate: float) -> str:
    """Write a confidence interval."""
    if math.isinf(lower) and math.isinf(
        upper
    ):  # It may have a gap, which a note gives.
        return "unbounded"
    return "-" if math.isnan(lower) else f"[{', '.join(ends(lower, upper, estimate))}]"


def probability(value: float) -> str:
    """Write a probability so that a small one never reads as zero."""
    if math.isnan(value):
        return "-"
    if value < 1e-99:
        return "<1e-99"
    return f"{value:.4f}" if value >= 0.99995e-4 else f"{value:.1e}"


class Report(NamedTuple):
    """All that a summary shows. The lines of a note or a warning after its first are code.

    The tables come first, then the `finding` in a sentence, the warnings, and the notes.
    The `details` are tables that belong with the notes.
    """

    title: str
    facts: Facts
    tables: Sequence[Table]
    notes: Sequence[str]
    finding: str = ""
    warnings: Sequence[str] = ()
    details: Sequence[Table] = ()

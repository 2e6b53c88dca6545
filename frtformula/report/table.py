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


def probability(value: float) -> str:
    """Write a probability so that a small one never reads as zero."""
    if math.isnan(value):
        return "-"
    if value < 1e-99:
        return "<1e-99"
    return f"{value:.4f}" if value >= 0.99995e-4 else f"{value:.1e}"


class Report(NamedTuple):
    """All that a summary shows. A note's lines after the first are code."""

    title: str
    facts: Facts
    tables: Sequence[Table]
    notes: Sequence[str]

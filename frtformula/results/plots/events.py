"""The event study of a panel, and its pattern of adoption."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...inference.effects import Rows
from .style import BLUE, GREY, PALE, axes, colours, legend, text


def plot_events(
    ax: Axes | None,
    outcomes: Sequence[str],
    times: np.ndarray,
    base: float,
    each: Rows,
    joint: Rows,
) -> Axes:
    """Draw each outcome's estimates by time since adoption. The `base` period's is 0."""
    ax, count = axes(ax, width=7.2), len(outcomes)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(base / 2, color=GREY, linewidth=0.8, linestyle="--")
    ends = np.concatenate([joint.lower, joint.upper, each.estimate, [0]])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin, size = 0.08 * (high - low) or 1.0, min(4.5, 220 / len(times) / count)
    entries: list[tuple[Any, str]] = []
    for k, colour in enumerate([BLUE] if count == 1 else colours(count)):
        places, own = (
            times - base * 0.6 * (k - (count - 1) / 2) / count,
            slice(k * len(times), (k + 1) * len(times)),
        )
        lines = []
        for rows, width in (joint, 0.2), (each, 0.6):
            lower, upper = np.clip(
                [rows.lower[own], rows.upper[own]], low - margin, high + margin
            )
            lines.append(ax.vlines(places, lower, upper, color=colour, lw=width * size))
        (dots,) = ax.plot(
            places, each.estimate[own], "o", color=colour, markersize=1.4 * size
        )
        entries.append((dots, "Estimate" if count == 1 else text(outcomes[k], 20)))
    (reference,) = ax.plot(
        base, 0, "o", color=GREY, fillstyle="none", markersize=1.4 * size
    )
    entries += [
        (lines[1], "95% interval"),
        (lines[0], "95% simultaneous band"),
        (reference, "Base period"),
    ]
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Time since adoption", ylim=(low - margin, high + 2.5 * margin))
    ax.set_ylabel(f"Effect on {text(outcomes[0])}" if count == 1 else "Effect")
    ax.set_title("Event study", loc="left")
    legend(ax, entries, loc="upper center", ncols=4)
    return ax


def plot_adoption(table: pd.DataFrame, ax: Axes) -> None:
    """Draw a band for each cohort, as tall as its units. `table` has the `units` by period.

    Its last row is for those never treated.
    """
    counts, periods = table["units"].to_numpy(), len(table) - 1
    for first in np.flatnonzero(counts):
        bottom, height = counts[first + 1 :].sum(), counts[first]
        before = ax.barh(
            bottom, first, height, -0.5, align="edge", color=PALE, alpha=0.5
        )
        after = ax.barh(
            bottom, periods - first, height, first - 0.5, align="edge", color=BLUE
        )
    ticks = np.arange(0, periods, -(-periods // 6))
    ax.set_xticks(
        ticks, [text(label, 10) for label in table.index[ticks]], fontsize="small"
    )
    ax.set(xlabel=text(table.index.name), ylabel="Units", xlim=(-0.5, periods - 0.5))
    ax.set_ylim(0, 1.15 * counts.sum())
    ax.set_title("Adoption", loc="left", fontsize="medium")
    legend(ax, [(before, "Untreated"), (after, "Treated")], loc="upper center", ncols=2)

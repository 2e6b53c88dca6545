"""The event study of a panel, and its pattern of adoption."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import FRTError
from ...inference.effects import Rows
from .style import BLUE, GREY, PALE, axes, legend, text


def plot_events(
    ax: Axes | None,
    outcomes: Sequence[str],
    times: np.ndarray,
    base: float,
    each: Rows,
    joint: Rows,
) -> Axes:
    """Draw each outcome's event study in a panel of its own, and give the first."""
    if (count := len(outcomes)) == 1:
        panels = [axes(ax, width=7.2)]
    elif ax is None:
        size = 7.2, 1 + 2.4 * count
        panels = plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    else:
        raise FRTError("Each outcome's event study needs its own axes. Drop ax=.")
    columns = each.estimate, each.lower, each.upper, joint.lower, joint.upper
    by_outcome = np.reshape(columns, (5, count, -1)).swapaxes(0, 1)
    for panel, name, figures in zip(panels, outcomes, by_outcome, strict=True):
        entries = _one_outcome(axes(panel), times, base, figures)
        panel.set_ylabel(f"Effect on {text(name)}")
    panels[0].set_title("Event study", loc="left")
    panels[-1].set_xlabel("Time since adoption")
    legend(panels[0], entries, loc="upper center", ncols=4)
    return panels[0]


def _one_outcome(
    ax: Axes, times: np.ndarray, base: float, figures: np.ndarray
) -> list[tuple[Any, str]]:
    """Draw the estimates, their intervals and their bands. The `base` period's is 0."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(base / 2, color=GREY, linewidth=0.8, linestyle="--")
    finite = np.append(figures[np.isfinite(figures)], 0)
    margin, size = 0.08 * np.ptp(finite) or 1.0, min(4.5, 220 / len(times))
    low, high = finite.min() - margin, finite.max() + margin
    estimates, lower, upper, bottom, top = figures.clip(low, high)
    thin = ax.vlines(times, bottom, top, color=BLUE, linewidth=0.2 * size)
    thick = ax.vlines(times, lower, upper, color=BLUE, linewidth=0.6 * size)
    (dots,) = ax.plot(times, estimates, "o", color=BLUE, markersize=1.4 * size)
    (zero,) = ax.plot(base, 0, "o", color=GREY, fillstyle="none", markersize=1.4 * size)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_ylim(low, high + 1.5 * margin)
    labels = "Estimate", "95% interval", "95% simultaneous band", "Base period"
    return [*zip((dots, thick, thin, zero), labels, strict=True)]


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
        ticks, [text(label) for label in table.index[ticks]], fontsize="small"
    )
    ax.set(xlabel=text(table.index.name), ylabel="Units", xlim=(-0.5, periods - 0.5))
    ax.set_ylim(0, 1.15 * counts.sum())
    ax.set_title("Adoption", loc="left", fontsize="medium")
    legend(ax, [(before, "Untreated"), (after, "Treated")], loc="upper center", ncols=2)

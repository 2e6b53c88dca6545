"""Figures on the scale of the effect: intervals, and power."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...report.table import figure, probability
from .style import BLUE, GREY, RED, axes, colours, legend, room_for, text


def _limits(*values: Any) -> tuple[float, float]:
    every = np.concatenate([np.ravel(v) for v in values])
    low, high = every[np.isfinite(every)].min(), every[np.isfinite(every)].max()
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin


def plot_forest(
    ax: Axes | None, table: pd.DataFrame, null: float, alpha: float, title: str
) -> Axes:
    """Draw a row for each outcome and term. An unbounded end is an arrow."""
    varying = [c for c in ("outcome", "term") if table[c].nunique() > 1] or ["outcome"]
    ax = axes(
        ax,
        1.5 + 0.3 * len(table),
        6.4 + sum(room_for(table[c]) + 0.6 for c in varying) - 0.6,
    )
    places = np.arange(len(table))[::-1]
    low, high = _limits(table[["estimate", "lower", "upper"]], null)
    ax.axvline(null, color=GREY, linewidth=0.8)
    ax.hlines(
        places,
        table["lower"].clip(low),
        table["upper"].clip(upper=high),
        color=BLUE,
        linewidth=2,
    )
    for column, end, arrow in ("lower", low, "<"), ("upper", high, ">"):
        if len(rows := places[np.isinf(table[column])]):
            ax.plot(np.full(len(rows), end), rows, arrow, color=BLUE, clip_on=False)
    ax.plot(table["estimate"], places, "o", color=RED, markersize=5)
    labels = [": ".join(map(text, row)) for row in table[varying].to_numpy()]
    subject = "" if "term" in varying else f" of {text(table['term'].iloc[0])}"
    subject += f" on {text(table['outcome'].iloc[0])}" * (varying == ["term"])
    ax.set_yticks(places, labels)
    for place, p in zip(places, table["pvalue"], strict=True):
        ax.text(
            1.02,
            place,
            f"p = {probability(p)}",
            transform=ax.get_yaxis_transform(),
            va="center",
            fontsize="small",
        )
    ax.set(xlim=(low, high), ylim=(-0.7, len(table) - 0.3))
    ax.set_xlabel(
        f"Effect{subject}, with its {100 * (1 - alpha):g}% confidence interval"
    )
    ax.set_title(title, loc="left")
    return ax


def plot_band(
    ax: Axes | None,
    ends: pd.DataFrame,
    *,
    estimate: float,
    null: float,
    tipping: float,
    labels: tuple[str, str],
    alpha: float,
) -> Axes:
    """Draw an interval against the strength of the confounder."""
    ax, (low, high) = axes(ax, width=7.2), _limits(ends, estimate, null)
    far = high - low
    lower, upper = (ends[end].clip(low - far, high + far) for end in ("lower", "upper"))
    band = ax.fill_between(ends.index, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
    ax.plot(ends.index, np.column_stack([lower, upper]), color=BLUE, linewidth=1.2)
    entries: list[tuple[Any, str]] = [
        (band, f"{100 * (1 - alpha):g}% confidence interval"),
        (ax.axhline(estimate, color=BLUE, linestyle=":"), "Estimate"),
        (ax.axhline(null, color=GREY, linewidth=0.8), "Null effect"),
    ]
    if tipping > 0:
        entries.append(
            (
                ax.axvline(tipping, color=RED, linestyle="--", linewidth=1),
                f"Tipping point, {tipping:.3f}",
            )
        )
    ax.set(
        xlim=(0, ends.index[-1]),
        ylim=(low, high),
        xlabel=r"Strength of hidden confounding, up to $|\zeta|$",
    )
    ax.set_ylabel(f"Effect of {text(labels[0])} on {text(labels[1])}")
    ax.set_title("Effects that a hidden confounder would leave possible", loc="left")
    legend(ax, entries, loc="center left", bbox_to_anchor=(1.01, 0.5))
    return ax


def plot_power(
    ax: Axes | None,
    curves: Mapping[str, pd.Series],
    marks: Mapping[str, float],
    term: str,
    alpha: float,
) -> Axes:
    """Draw each outcome's power, and its effect with 80%."""
    ax, entries = axes(ax), []
    ax.axhline(0.8, color=GREY, linewidth=0.8, linestyle="--")
    for colour, (name, curve) in zip(colours(len(curves)), curves.items(), strict=True):
        (line,) = ax.plot(curve, color=colour, linewidth=1.6)
        words = "never 80%"
        if np.isfinite(marks[name]):
            ax.plot(marks[name], 0.8, "o", color=colour)
            words = f"80% at {figure(float(f'{marks[name]:.3g}'))}"
        entries.append((line, f"{text(name)}: {words}"))
    ax.set(
        xlabel=f"Constant effect of {text(term)}",
        ylabel="Probability of rejecting",
        ylim=(0, 1.02),
    )
    ax.set_title(f"Power at the level {alpha:g}", loc="left")
    legend(ax, entries, loc="best")
    return ax

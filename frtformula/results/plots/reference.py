"""The reference distribution of a test."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...report.table import probability
from .style import BLUE, PALE, RED, axes, legend, room_for, text


def plot_reference(
    ax: Axes | None,
    replicates: pd.DataFrame,
    masses: np.ndarray,
    observed: pd.Series,
    pvalues: pd.Series,
    name: str,
    shades_tail: bool = True,
) -> Axes:
    """Draw a histogram for each outcome, one above the other."""
    count = len(observed)
    ax = axes(
        ax,
        height=3.6 if count == 1 else 1.4 + 0.55 * count,
        width=6.4 + room_for(observed.index) * (count > 1),
    )
    values = replicates.to_numpy()
    finite = values[np.isfinite(values)]
    ends = np.quantile(finite, [0.0005, 0.9995]) if len(finite) > 5000 else finite
    ends = np.append(ends, observed[np.isfinite(observed)])
    low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 1.0)
    if np.isposinf(values).any() or np.isposinf(observed).any():
        high += 0.25 * (high - low)
    margin = 0.03 * (high - low) or 0.5
    edges = np.linspace(low - margin, high + margin, 91)
    for k, (outcome, statistic) in enumerate(observed.items()):
        # What lies beyond the axis, perfect fits included, is piled at its end.
        own, base = np.clip(values[:, k], edges[0], edges[-1]), count - 1 - k
        extreme = (values[:, k] >= statistic - 1e-9 * margin) & shades_tail
        every, tail = (
            np.histogram(own[keep], edges, weights=masses[keep])[0]
            for keep in (~np.isnan(own), extreme)
        )
        scale = 1 / every.sum() if count == 1 else 0.85 / every.max()
        bulk = ax.stairs(
            base + every * scale, edges, baseline=base, fill=True, color=PALE
        )
        ax.stairs(base + tail * scale, edges, baseline=base, fill=True, color=BLUE)
        place, top = np.clip(statistic, edges[0], edges[-1]), base + every.max() * scale
        (line,) = ax.plot([place, place], [base, top], color=RED, linewidth=1.8)
        left = place > edges[68]
        ax.annotate(
            f"p = {probability(pvalues[outcome])}"
            + (" (perfect fit)" if np.isinf(statistic) else ""),
            (place, (base + top) / 2),
            xytext=(-5 if left else 5, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
            color=RED,
            fontsize="small",
            bbox={
                "facecolor": ax.get_facecolor(),
                "edgecolor": "none",
                "alpha": 0.8,
                "pad": 1,
            },
        )
    ax.set_xlabel(text(name))
    if count == 1:
        ax.set_ylabel("Share of replicates")
        ax.set_title(
            f"Reference distribution for {text(observed.index[0])}",
            loc="left",
            wrap=True,
        )
        ax.set_ylim(0, 1.2 * top)
    else:
        ax.set_yticks(
            np.arange(count)[::-1] + 0.4, [text(label) for label in observed.index]
        )
        ax.set_title("Reference distributions", loc="left")
        ax.set_ylim(0, count + 0.5)
    legend(ax, [(bulk, "Replicates"), (line, "Observed")], loc="upper right", ncols=2)
    return ax

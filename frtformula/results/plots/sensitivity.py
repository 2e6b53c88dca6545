"""The figures of a sensitivity analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..robustness import strongest
from .style import BLUE, GREY, RED, axes, colours, legend, room_for, text

_MARKERS = "^sD"


def _top(benchmarks: pd.DataFrame, most: int) -> pd.DataFrame:
    ranked = benchmarks.sort_values("zeta", key=abs, ascending=False)
    return ranked.drop_duplicates("covariate").head(most)


def plot_curves(
    ax: Axes | None,
    curve: pd.DataFrame,
    tidy: pd.DataFrame,
    benchmarks: pd.DataFrame,
    alpha: float,
) -> Axes:
    """Draw the p-value against zeta."""
    names = [*tidy["outcome"], *_top(benchmarks, 3)["covariate"]]
    ax, entries = axes(ax, width=7.6 + room_for(names)), []
    for colour, row in zip(colours(len(tidy)), tidy.itertuples(), strict=True):
        entries.append(
            (
                ax.plot(curve[row.outcome], color=colour, linewidth=1.6)[0],
                text(row.outcome),
            )
        )
        if row.tipping_point > 0:
            ax.plot(
                row.zeta,
                alpha,
                "o",
                color=colour,
                markersize=5,
                markeredgecolor=ax.get_facecolor(),
                zorder=3,
            )
    entries.append(
        (ax.axhline(alpha, color=RED, linestyle="--", linewidth=1), f"Level {alpha:g}")
    )
    side = -1 if np.nansum(np.sign(tidy["zeta"])) < 0 else 1
    marks = _top(benchmarks, 3)
    for k, mark in enumerate(marks.itertuples()):
        # Each has a row of its own under the curves, since weak ones all lie near zero.
        zeta = mark.zeta if mark.has_sign else side * mark.zeta
        place = np.clip(zeta, *curve.index[[0, -1]])
        height = -0.055 * (k + 1)
        ax.plot([0, place], [height, height], color=GREY, linewidth=0.8)
        (dot,) = ax.plot(
            place, height, _MARKERS[k], color=GREY, markersize=6, clip_on=False
        )
        entries.append((dot, f"As strong as {text(mark.covariate)} ({zeta:.2g})"))
    ax.set_yticks(np.linspace(0, 1, 6))
    ax.set(
        xlabel="Strength of hidden confounding, $\\zeta$\n"
        "(below 0, it moves the treatment and the outcome in opposite directions)",
        ylabel="p-value",
        ylim=(-0.04 - 0.055 * len(marks), 1.02),
    )
    ax.set_xlim(curve.index[0], curve.index[-1])
    ax.set_title("Sensitivity to a hidden confounder", loc="left")
    legend(ax, entries, loc="center left", bbox_to_anchor=(1.01, 0.5))
    return ax


def plot_tipping_points(
    ax: Axes | None, tipping: pd.Series, benchmarks: pd.DataFrame, alpha: float
) -> Axes:
    """Draw the tipping points in the order of the outcomes."""
    ax = axes(
        ax, 4 + 0.6 * room_for(tipping.index), 6.4 + 0.6 * room_for(tipping.index)
    )
    places = np.arange(len(tipping))
    entries: list[tuple[Any, str]] = [
        (
            ax.plot(places, tipping.to_numpy(), "o-", color=BLUE, clip_on=False)[0],
            "Tipping point",
        )
    ]
    heights = np.pad(np.nan_to_num(tipping.to_numpy()), 1, mode="edge")
    for place, value in enumerate(tipping):
        # A label leans away from the neighbour whose line would run through it.
        lean = np.clip(
            (heights[place] - heights[place + 2]) / (heights.max() or 1) * 40, -12, 12
        )
        ax.annotate(
            "not reached" if np.isnan(value) else f"{value:.3f}",
            (place, np.nan_to_num(value)),
            xytext=(lean, 8),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    sizes = strongest(benchmarks)["zeta"].abs().reindex(tipping.index).to_numpy()
    if len(benchmarks):
        (dots,) = ax.plot(
            places, sizes, "^", color=GREY, fillstyle="none", clip_on=False
        )
        names = strongest(benchmarks)["covariate"].unique()
        label = "Strongest observed covariate"
        if len(names) == 1:
            label += f" ({text(names[0])})"
        entries.append((dots, label))
    labels = [text(name) for name in tipping.index]
    slant: dict[str, Any] = (
        {"rotation": 35, "ha": "right"} if len("".join(labels)) > 50 else {}
    )
    ax.set_xticks(places, labels, **slant)
    ax.set_xlim(-0.5, len(places) - 0.5)
    ax.set_ylim(0, 1.3 * np.nanmax([*tipping, *sizes, 0.01]))
    ax.set(xlabel="Outcome", ylabel=rf"Smallest $|\zeta|$ with p $\geq$ {alpha:g}")
    ax.set_title("Confounding needed to overturn the finding", loc="left")
    legend(ax, entries, loc="upper right", ncols=2)
    return ax


def plot_contour(
    ax: Axes | None,
    curve: pd.Series,
    zeta: float,
    benchmarks: pd.DataFrame,
    alpha: float,
) -> Axes:
    """Draw lines of equal p-value over the confounder's two correlations."""
    marks = _top(benchmarks, 3)
    ax = axes(ax, height=4.8, width=7.2 + room_for(marks["covariate"]))
    grid, p = curve.index.to_numpy(), curve.to_numpy()
    reach = 1.15 * np.abs(marks[["zeta_w", "zeta_y"]].to_numpy()).max(initial=0.0)
    reach = min(
        1.0,
        max(
            reach,
            1.8 * np.sqrt(np.nan_to_num(abs(zeta), nan=1.0)),
            0.0 if zeta else 1.2 * np.sqrt(np.abs(grid).max()),
        ),
    )
    sizes, axis = np.linspace(0, 1, 2001), np.linspace(0, reach, 200)
    # The worst p-value of any confounder up to each strength, of either sign.
    worst = np.fmax(
        *(
            np.interp(side * sizes, grid, p, left=np.nan, right=np.nan)
            for side in (-1, 1)
        )
    )
    known = np.isfinite(worst)
    surface = np.interp(
        np.outer(axis, axis), sizes[known], np.maximum.accumulate(worst[known])
    )
    ax.contourf(axis, axis, surface, [alpha, 1.01], colors=[RED], alpha=0.08)
    entries: list[tuple[Any, str]] = []
    for levels, colour, width in (
        ([0.001, 0.01, 0.2, 0.5], GREY, 0.7),
        ([alpha], RED, 1.8),
    ):
        drawn = [
            v
            for v in levels
            if surface.min() < v < surface.max() and (v != alpha or colour == RED)
        ]
        if drawn:
            lines = ax.contour(
                axis, axis, surface, drawn, colors=colour, linewidths=width
            )
            ax.clabel(lines, fmt=lambda level: f"p = {level:g}", fontsize="small")
    for marker, mark in zip(_MARKERS, marks.itertuples(), strict=False):
        (dot,) = ax.plot(
            abs(mark.zeta_w), abs(mark.zeta_y), marker, color=BLUE, clip_on=False
        )
        entries.append((dot, f"As strong as {text(mark.covariate)}"))
    ax.set_xlabel(r"Correlation with the assignment's noise, $|\zeta_W|$")
    ax.set_ylabel(r"Correlation with the outcome's residual, $|\zeta_Y|$")
    ax.set_title(
        f"Confounders that overturn the finding on {text(curve.name)} (shaded)",
        loc="left",
        wrap=True,
        fontsize="medium",
    )
    if entries:
        legend(ax, entries, loc="center left", bbox_to_anchor=(1.01, 0.5))
    return ax

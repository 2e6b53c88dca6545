"""The figures of the assignment's diagnostics."""

import functools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas.api.types import is_float_dtype

from .events import plot_adoption
from .style import BLUE, GREY, PALE, RED, axes, colours, legend, room_for, text

_MOST_COVARIATES = 24


def _ranges(ax: Axes, labels: Any, observed: Any, table: pd.DataFrame) -> None:
    places = np.arange(len(table))[::-1]
    band = ax.hlines(places, table["lower"], table["upper"], color=PALE, linewidth=6)
    (dots,) = ax.plot(observed, places, "o", color=RED, markersize=4)
    ax.set_yticks(places, [text(label) for label in labels], fontsize="small")
    ax.locator_params(axis="x", nbins=5)
    ax.set_ylim(-0.7, len(table) * 1.1)
    legend(
        ax,
        [(band, "95% of replicates"), (dots, "Observed")],
        loc="upper center",
        ncols=2,
    )


def _distribution(name: str, table: pd.DataFrame, ax: Axes) -> None:
    ax.set_title(
        f"{text(name)} against its replicates", loc="left", wrap=True, fontsize="medium"
    )
    if not is_float_dtype(table.index):
        _ranges(ax, table.index, table["observed"], table)
        ax.set_xlabel("Share of units")
        return
    band = ax.fill_between(table["median"], table["lower"], table["upper"], color=PALE)
    (dots,) = ax.plot(table["median"], table["observed"], ".", color=RED, markersize=4)
    ax.set(xlabel="Quantile in replicates (median)", ylabel="Observed quantile")
    legend(ax, [(band, "95% of replicates"), (dots, "Observed")], loc="upper left")


def _balance(table: pd.DataFrame, ax: Axes) -> None:
    shown = table[table["pvalue"].rank(method="first") <= _MOST_COVARIATES]
    _ranges(ax, shown.index, shown["correlation"], shown)
    ax.set_xlabel("Correlation with the treatment")
    ax.set_title(
        "Balance (the least typical)" if len(shown) < len(table) else "Balance",
        loc="left",
        fontsize="medium",
    )


def _calibration(table: pd.DataFrame, ax: Axes) -> None:
    events, entries = list(table.groupby("event", sort=False)), []
    top = min(1.0, 1.15 * table[["fitted", "observed"]].to_numpy().max())
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    for colour, (event, part) in zip(
        colours(len(events)) or [BLUE], events, strict=True
    ):
        bars = ax.errorbar(
            part["fitted"],
            part["observed"],
            2 * part["std_error"],
            fmt="o",
            color=colour,
            markersize=4,
            linewidth=1,
        )
        entries.append((bars, text(event)))
    ax.set(xlabel="Fitted probability", ylabel="Observed share, with 2 standard errors")
    ax.set_title("Calibration", loc="left", fontsize="medium")
    legend(ax, entries, loc="upper left")


def plot_check(
    ax: Any,
    name: str,
    distribution: pd.DataFrame,
    balance: pd.DataFrame,
    calibration: pd.DataFrame,
    adoption: pd.DataFrame | None,
) -> Any:
    """Draw the panels that have data."""
    panels = [functools.partial(_distribution, name, distribution)]
    if adoption is not None:
        panels = [functools.partial(plot_adoption, adoption)]
    if len(balance):
        panels.append(functools.partial(_balance, balance))
    if len(calibration):
        panels.append(functools.partial(_calibration, calibration))
    if ax is None:
        size = (
            4.2 * len(panels) + room_for(balance.index) + room_for(distribution.index),
            max(3.8, 1.2 + 0.17 * min(len(balance), _MOST_COVARIATES)),
        )
        ax = plt.subplots(
            1, len(panels), figsize=size, layout="constrained", squeeze=False
        )[1][0]
    for panel, target in zip(panels, np.ravel(ax), strict=False):
        panel(axes(target))
    return ax

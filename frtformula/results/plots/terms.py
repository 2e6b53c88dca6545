"""Estimates against those of their replicates, as in an event study."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...data.frame import Frame
from ...report.table import probability
from .reference import plot_reference
from .style import GREY, PALE, RED, axes, legend, room_for, text

_NUMBER = re.compile(r"\[(?:T\.)?(-?\d+(?:\.\d*)?)\]|==\s*(-?\d+)")


def _places(terms: Sequence[str]) -> np.ndarray | None:
    """Read the period of each term from its name, if each has its own."""
    found = [_NUMBER.search(term) for term in terms]
    places = [float(match[1] or match[2]) for match in found if match]
    return np.array(places) if len(set(places)) == len(terms) else None


def _quantiles(
    values: np.ndarray, masses: np.ndarray, shares: Sequence[float]
) -> np.ndarray:
    order = np.argsort(values)
    below = np.cumsum(masses[order]) / masses.sum()
    return values[order][np.searchsorted(below, shares).clip(max=len(values) - 1)]


def plot_effects(
    ax: Axes | None,
    frame: Frame,
    null: float,
    pvalues: pd.Series,
    observed: np.ndarray,
    replicates: np.ndarray,
    masses: np.ndarray,
    estimand: str | None,
) -> Axes:
    """Draw the estimates ``[term, outcome]`` against those of the replicates.

    Several terms get the replicates' 95% bands: each term's own, and all terms' at once.
    """
    names, terms = list(frame.outcomes.names), frame.terms
    if len(terms) == 1:
        table = pd.DataFrame(replicates[0].T + null, columns=names)
        own = pd.Series(observed[0] + null, names)
        label = f"{estimand or 'Least-squares effect'} of {frame.effects[0]}"
        return plot_reference(ax, table, masses, own, pvalues, label, shades_tail=False)
    outcome, observed, replicates = names[0], observed[:, 0], replicates[:, 0]
    ax = axes(ax, 4 + 0.5 * room_for(terms) * (_places(terms) is None), 7.2)
    defined = np.isfinite(replicates).all(axis=0)
    replicates, masses = replicates[:, defined], masses[defined]
    own = np.array(
        [_quantiles(values, masses, [0.025, 0.975]) for values in replicates]
    )
    centre = np.average(replicates, axis=1, weights=masses)
    gaps = replicates - centre[:, None]
    sd = np.sqrt(np.average(gaps**2, axis=1, weights=masses)) + 1e-300
    reach = sd * _quantiles(np.abs(gaps / sd[:, None]).max(axis=0), masses, [0.95])
    periods = _places(terms)
    places = np.arange(len(terms)) if periods is None else periods
    width = 0.6 * np.diff(np.sort(places)).min()
    joint = ax.bar(places, 2 * reach, width, centre - reach, color=PALE, alpha=0.35)
    single = ax.bar(places, own[:, 1] - own[:, 0], width, own[:, 0], color=PALE)
    ax.use_sticky_edges = False
    ax.axhline(0, color=GREY, linewidth=0.8)
    (dots,) = ax.plot(places, observed, "o", color=RED, markersize=5)
    if periods is None:
        ax.set_xticks(places, [text(term) for term in terms], rotation=30, ha="right")
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        stem = re.match(r"\w+\((.*?)(?:, ref.*)?\)\[", terms[0])
        ax.set_xlabel(text(stem[1]) if stem else "Period")
    ax.set_ylabel(f"Effect on {text(outcome)}")
    ax.set_title(
        f"Estimates against their replicates (joint p = {probability(pvalues[outcome])})",
        loc="left",
    )
    ax.margins(y=0.15)
    entries = [
        (dots, "Observed"),
        (single, "95% of replicates"),
        (joint, "95%, all terms at once"),
    ]
    legend(ax, entries, loc="upper center", ncols=3)
    return ax

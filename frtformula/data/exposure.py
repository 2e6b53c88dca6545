"""Treatments that link rows, such as the exposure ``I(A @ w)``."""

from collections.abc import Sequence

import numpy as np

from ..errors import Advice
from ..formula.matrix import Product
from .frame import Needs
from .term_table import TermTable


def must_be_rebuilt(table: TermTable, text: str, needs: Needs) -> bool:
    """Tell whether the design assigns the variable behind a lone term, and not the term.

    Neighbours share their exposure, so redrawing the exposure itself is no design.
    """
    if (links := table.links(text)) is None:
        return False
    if links.groups and {*links.groups} <= {*needs.clusters}:
        return (
            False  # It stays within a unit of assignment, and can move with that unit.
        )
    if _draws_the_term(table, text, links.reads[0], needs):
        return False
    if needs.allows_row_terms:
        return True
    read = ", ".join(links.reads)
    message = (
        f"{text} depends on {read} in other rows, so it should be rebuilt from each "
        f"replicate of {read}. This call's options do not allow that, so the term itself is "
        "redrawn, and the p-value and the estimate may be far from right."
    )
    table.query(Advice(message, {"estimand": None, "statistic": "auto"}))
    return False


def lost_peers(
    table: TermTable, terms: Sequence[Product], missing: str
) -> Advice | None:
    """Query a term that links rows, when some rows have been dropped."""
    if (
        text := next((f for term in terms for f in term if table.links(f)), None)
    ) is None:
        return None
    message = (
        f"{text} is computed on the rows in use, so the treatments of the rows that were "
        "dropped do not count in it, and its effect is understated. Rows that lack only an "
        "outcome count under missing='per-outcome'. Fill in any other missing values."
    )
    return Advice(
        message, {} if missing == "per-outcome" else {"missing": "per-outcome"}
    )


def _draws_the_term(table: TermTable, text: str, name: str, needs: Needs) -> bool:
    """Tell whether the design's values, or its clusters, fit the term and not the variable."""
    value, column = table.value(text), table.columns[name]
    term = value.vector if value.levels is None else value.levels.codes
    assert term is not None
    if needs.two_values and column.nunique() != 2:
        return True
    if needs.clusters and not needs.time:
        clusters = table.groups(needs.clusters)
        if clusters.varies(table.codes(name)).any() and not clusters.varies(term).any():
            return True
    if needs.example_draws is None:
        return False
    draws = needs.example_draws()
    if draws.dtype.kind not in "biuf" or column.dtype.kind not in "biuf":
        return not column.isin(draws.ravel()).any()

    # Two indicators have the same values, and may by chance have the same mean.
    means = draws.reshape(len(draws), -1).mean(axis=1)
    chance = 5 * means.std() + 2 * column.std() / np.sqrt(len(column))
    if np.isin(draws, column).all() and abs(means.mean() - column.mean()) <= chance:
        return False

    def distance(values: np.ndarray) -> float:
        """Give the earth mover's distance from the draws."""
        grid = np.linspace(0.01, 0.99, 50)
        return np.abs(
            np.quantile(1.0 * draws, grid) - np.quantile(1.0 * values, grid)
        ).mean()

    return distance(term) < 0.5 * distance(column.to_numpy())

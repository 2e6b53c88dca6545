"""A treatment of one term that links rows, such as the exposure ``I(A @ w)``."""

import numpy as np

from ..errors import Advice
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

    def distance(values: np.ndarray) -> float:
        """Give the earth mover's distance from the draws."""
        grid = np.linspace(0.01, 0.99, 50)
        return np.abs(
            np.quantile(1.0 * draws, grid) - np.quantile(1.0 * values, grid)
        ).mean()

    return distance(term) < 0.5 * distance(column.to_numpy())

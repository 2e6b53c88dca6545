"""Intervals and p-values for a family of effects, each alone and all at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.counting import pvalue
from ..statistics.linear import directed
from .multiplicity import step_down
from .terms import TermTests


class Rows(NamedTuple):
    """The numeric columns of ``effects()``."""

    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pvalue: np.ndarray
    pvalue_adjusted: np.ndarray


def critical_value(
    scores: np.ndarray, masses: np.ndarray, alpha: float, exact: bool
) -> float:
    """Give the largest score whose p-value among these replicates is above alpha."""
    defined = ~np.isnan(scores)
    order = np.argsort(-scores[defined])
    above = np.cumsum(masses[defined][order])
    total = above[-1] if len(above) else 0.0
    if not total or pvalue(0, total, exact) > alpha:
        return np.inf
    is_kept = pvalue(above, total, exact) > alpha * (1 + 1e-12)
    return float(scores[defined][order][is_kept.argmax()])


def by_term(
    tests: Sequence[TermTests],
    order: np.ndarray,
    alpha: float,
    simultaneous: bool,
    exact: bool,
    sign: int = 0,
) -> Rows:
    """Test each row against its own replicates, and against the largest of all rows'.

    The `tests` share their replicates, and `order` sorts their outcomes.
    """
    masses = tests[0].masses
    estimates = np.concatenate([test.estimates for test in tests])[order].ravel()
    errors = np.concatenate([test.std_errors for test in tests])[order].ravel()
    scales = np.concatenate([test.scales for test in tests])[order].ravel()
    t = np.concatenate([test.replicates for test in tests])[order]
    scores = directed(t.reshape(len(estimates), -1), sign)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = directed(np.where(estimates == 0, 0, estimates / scales), sign)
    # With an error of 0, no t statistic is defined.
    observed[np.isinf(observed)] = np.nan
    observed = np.where(
        np.isfinite(observed),
        observed - 1e-9 * (1 + abs(observed.clip(-1e9, 1e9))),
        observed,
    )
    total = ~np.isnan(scores) @ masses
    with np.errstate(invalid="ignore"):
        pvalues = pvalue((scores >= observed[:, None]) @ masses, total, exact)
    is_tested = ~np.isnan(observed) & (total > 0)
    adjusted = np.full(len(estimates), np.nan)
    rows = np.flatnonzero(is_tested)
    adjusted[rows] = step_down(
        observed[rows], lambda k, _: scores[rows[k]], masses, exact
    )
    critical = np.array([critical_value(own, masses, alpha, exact) for own in scores])
    if simultaneous and len(rows):
        largest = critical_value(np.fmax.reduce(scores[rows]), masses, alpha, exact)
        critical = np.maximum(critical, largest)
    reach = np.where(
        np.isinf(critical), np.inf, np.nan_to_num(critical, posinf=0) * scales
    )
    reach[scales == 0] = np.nan
    lower = estimates - (reach if sign >= 0 else np.inf)
    upper = estimates + (reach if sign <= 0 else np.inf)
    pvalues = np.where(is_tested, pvalues, np.nan)
    return Rows(estimates, errors, lower, upper, pvalues, np.maximum(adjusted, pvalues))


def joint_level(
    scores: np.ndarray, masses: np.ndarray, alpha: float, exact: bool
) -> float:
    """Find the level for each outcome at which a share alpha of replicates reject any."""
    smallest = np.ones(len(masses))
    for own in scores:
        own = np.where(np.isnan(own), -np.inf, own)
        order = np.argsort(own)
        above = np.cumsum(masses[order][::-1])[::-1]
        extreme = above[np.searchsorted(own[order], own)] - (not exact)
        smallest = np.minimum(smallest, pvalue(extreme, masses.sum(), exact))
    level = -critical_value(-smallest, masses, alpha, exact) * (1 - 1e-9)
    return float(np.clip(level, alpha / len(scores), alpha))

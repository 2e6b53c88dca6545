"""Standard errors when one unit carries half of an estimate, as a single treated state does.

The sandwich takes each unit's variance from its own residuals, which the fit has then made
nearly 0. So, as Conley and Taber (2011) do, all units are taken to vary alike. The result is
about the standard deviation of the placebo estimates.
"""

import numpy as np
from scipy import sparse

from ..setting import Setting


def may_have_lone_unit(u: np.ndarray, setting: Setting) -> bool:
    """Tell at little cost whether a unit could dominate a combination of the columns `u`."""
    leverages = np.einsum("ij,ij->i", u, u)
    by_unit = setting.clusters.sums(leverages) if setting.clusters else leverages
    return bool(by_unit.max() > 0.25)


def with_lone_unit(
    sandwich: float, loadings: np.ndarray, residuals: np.ndarray, setting: Setting
) -> float:
    """Give the error of ``loadings @ y``: the `sandwich`'s, unless one unit dominates it.

    With only two units, nothing shows how they vary, and it is NaN.
    """
    clusters, times = setting.clusters, setting.times
    squares = loadings**2 if clusters is None else clusters.sums(loadings**2)
    if not squares.max() >= (0.5 - 1e-9) * squares.sum() > 0:
        return sandwich
    if len(squares) <= 2:
        return np.nan
    unit = np.arange(len(loadings)) if clusters is None else clusters.codes
    period = np.zeros(len(unit), int) if times is None else times.codes

    def by_unit_and_period(values: np.ndarray) -> np.ndarray:
        return sparse.coo_array((values, (unit, period))).toarray()

    weights, totals = setting.fit.weights, by_unit_and_period(loadings)
    means = by_unit_and_period(weights * residuals) / (
        by_unit_and_period(weights) + 1e-300
    )
    # V = sum over units of a' S a, for their loadings a and the pooled covariance S.
    variance = np.sum((totals.T @ totals) * (means.T @ means)) / (len(squares) - 2)
    return max(sandwich, float(np.sqrt(variance)))

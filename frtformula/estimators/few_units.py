"""Standard errors when a few units carry an estimate, as one or two treated states do.

The sandwich takes each unit's variance from its own residuals, which the fit has then shrunk,
to 0 for a lone one. So, as Conley and Taber (2011) do, all units are taken to vary alike. The
result is about the standard deviation of the placebo estimates.
"""

import numpy as np
from scipy import sparse

from ..setting import Setting

_FEWEST_EFFECTIVE, _MOST_PERIODS = 4, 1000


def may_have_few_units(u: np.ndarray, setting: Setting) -> bool:
    """Tell at little cost whether a unit could dominate a combination of the columns `u`."""
    leverages = np.einsum("ij,ij->i", u, u)
    by_unit = setting.clusters.sums(leverages) if setting.clusters else leverages
    return bool(by_unit.max() > 1 / _FEWEST_EFFECTIVE)


def with_few_units(
    sandwich: float, loadings: np.ndarray, residuals: np.ndarray, setting: Setting
) -> float:
    """Give the error of ``loadings @ y``: the `sandwich`'s, unless a few units dominate it.

    With only two units, nothing shows how they vary, and it is NaN.
    """
    clusters = setting.clusters
    squares = loadings**2 if clusters is None else clusters.sums(loadings**2)
    if not squares.max() > 0:
        return sandwich
    shares = squares / squares.sum()
    if 1 / (shares @ shares) > _FEWEST_EFFECTIVE - 1e-6:  # Kish's effective number.
        return sandwich
    if len(squares) <= 2:
        return np.nan
    unit = np.arange(len(loadings)) if clusters is None else clusters.codes
    period = _periods(setting)

    def by_unit_and_period(values: np.ndarray) -> np.ndarray:
        return sparse.coo_array((values, (unit, period))).toarray()

    weights, totals = setting.fit.weights, by_unit_and_period(loadings)
    means = by_unit_and_period(weights * residuals) / (
        by_unit_and_period(weights) + 1e-300
    )
    # V = sum over units of a' S a, for their loadings a and the pooled covariance S.
    variance = np.sum((totals.T @ totals) * (means.T @ means)) / (len(squares) - 2)
    # A unit with few rows varies more than the others, by at least its rows' own noise.
    of_rows = (loadings @ loadings) * (residuals @ residuals) / (len(residuals) - 2)
    return max(sandwich, float(np.sqrt(max(variance, of_rows))))


def _periods(setting: Setting) -> np.ndarray:
    """Code a panel's periods, or else the cells of a term such as ``treat:post``."""
    if setting.times is not None:
        return setting.times.codes
    rows, cells = len(setting.fit.w), setting.replicates.cells
    if setting.clusters and cells and len(cells.table) <= _MOST_PERIODS:
        return cells.cell
    return np.zeros(rows, int)

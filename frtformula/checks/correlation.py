"""Tests of whether the columns of a matrix are correlated from one row to another.

Each gives, by column, a one-sided p-value and the correlation. The columns are residuals,
which keep only a share `free` of their degrees of freedom.
"""

import numpy as np
from scipy.special import fdtrc, ndtr

from ..linear.groups import Groups


def within_groups(
    values: np.ndarray, groups: Groups, free: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compare the variance between groups with that within them."""
    rows, sizes = len(values), groups.sizes()
    values, df = values - values.mean(axis=0), max(free * rows - groups.count, 1)
    between = (groups.sums(values) ** 2 / sizes[:, None]).sum(axis=0)
    within = np.maximum((values**2).sum(axis=0) - between, 1e-12)
    f = between / (groups.count - 1) / (within / df)
    mean_size = (rows - sizes @ sizes / rows) / (groups.count - 1)
    return fdtrc(groups.count - 1, df, f), (f - 1) / (f - 1 + mean_size)


def in_sequence(
    values: np.ndarray, groups: Groups, free: float
) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each row with the next one of its group, against a shuffle of the group."""
    order = np.argsort(groups.codes, kind="stable")
    sizes = groups.sizes()[:, None]
    centred = values - groups.means(values)[groups.codes]
    squares = groups.sums(centred**2)
    lined, follows = centred[order], np.diff(groups.codes[order]) == 0
    # Centring makes neighbours negatively correlated: their products sum to -squares / size.
    total = follows @ (lined[1:] * lined[:-1]) + (squares / sizes).sum(axis=0)
    variance = (squares**2 * np.maximum(sizes - 2, 0) / sizes**2).sum(axis=0) + 1e-12
    reach = (squares * np.maximum(sizes - 2, 0) / sizes).sum(axis=0) + 1e-12
    return ndtr(-total / np.sqrt(variance / free)), np.clip(total / reach, -0.99, 0.99)

"""A score test of whether the treatment is related to other columns, given covariates."""

from typing import NamedTuple

import numpy as np

from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import norms
from .finding import two_sided

_MOST_COLUMNS = 8


class Association(NamedTuple):
    """The p-value of the strongest relation, its partial correlation, and its column."""

    pvalue: float
    correlation: float
    column: int


def association(
    w: np.ndarray,
    values: np.ndarray,
    x: Covariates,
    clusters: Groups | None = None,
    most: int = _MOST_COLUMNS,
) -> Association:
    """Test each column of `w` against the first `most` of `values`, by Bonferroni's rule.

    The variance is the larger of the classical one and the sandwich under the null. A sum
    over its own root sum of squares has light tails, so rare events raise no false alarm.
    """
    w, values = w[:, :_MOST_COLUMNS], values[:, :most]
    if w.shape[1] > 1:  # Among dummies, their sum stands for the baseline.
        w = np.column_stack([w, w.sum(axis=1)])
    u, v = _unit_residuals(w, x), _unit_residuals(values, x)
    if clusters is None:
        units, fitted = len(u), x.span.rank
        variances = np.maximum(u.T**2 @ v**2, 1 / units)
    else:
        factors = (*x.absorbed, *x.factors.values())
        sizes = [f.count for f in factors if not clusters.varies(f.codes).any()]
        units = clusters.count
        fitted = max((size for size in sizes if size < units), default=1)
        variances = np.array(
            [norms(clusters.sums(own[:, None] * v)) ** 2 for own in u.T]
        )
    correlations = u.T @ v
    z = np.abs(correlations) * np.sqrt(max(1 - fitted / units, 0) / (variances + 1e-20))
    j, k = np.unravel_index(z.argmax(), z.shape)
    return Association(two_sided(z[j, k], z.size), float(correlations[j, k]), int(k))


def _unit_residuals(values: np.ndarray, x: Covariates) -> np.ndarray:
    """Give residuals of length 1, or of 0 where only rounding is left."""
    residuals = x.span.residual(values)
    lengths = norms(residuals)
    return residuals / np.where(lengths > 1e-9 * norms(values), lengths, np.inf)

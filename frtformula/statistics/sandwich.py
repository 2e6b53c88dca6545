"""Standard errors of the observed fit that allow for unequal spread and for clusters."""

import numpy as np

from ..linear.groups import Groups
from .regression import Regression


def small_sample(fit: Regression, clusters: Groups | None) -> float:
    """Give the factor on the variance that makes it HC1, or CR1, as in Stata."""
    pieces, df = fit.nobs if clusters is None else clusters.count, fit.df
    return pieces / max(pieces - 1, 1) * (fit.nobs - 1) / df


def observed_meat(
    w: np.ndarray, errors: np.ndarray, clusters: Groups | None
) -> np.ndarray:
    """Add up the outer products of the scores: ``[term, term, outcome]``."""
    if clusters is None:
        return np.array([(w.T * column) @ errors**2 for column in w.T])
    parts = [clusters.sums(w * error[:, None]) for error in errors.T]
    return np.stack([scores.T @ scores for scores in parts], axis=-1)


def sandwich_errors(fit: Regression, clusters: Groups | None) -> np.ndarray:
    """Give the errors by term and outcome."""
    meat = observed_meat(fit.u, fit.r - fit.u @ fit.z, clusters)
    lengths = np.hypot.reduce(fit.inverse, axis=1)[:, None]
    rows = fit.inverse / lengths
    variances = np.einsum("jk,kly,jl->jy", rows, meat, rows) * small_sample(
        fit, clusters
    )
    return np.sqrt(np.maximum(variances, 0)) * lengths * fit.y_norm

"""Standard errors of the observed fit that allow for unequal spread and for clusters."""

from collections.abc import Sequence

import numpy as np

from ..linear.groups import Groups
from ..linear.regression import Regression
from ..linear.span import norms
from ..sampling.sampler import Summed


def small_sample(fit: Regression, clusters: Groups | None) -> float:
    """Give the factor on the variance that makes it HC1, or CR1, as in Stata.

    As in reghdfe and fixest, effects that are nested in the clusters are not counted.
    """
    if clusters is None:
        return fit.nobs / fit.df
    factors = [
        *fit.x.absorbed,
        *(f for f in fit.x.factors.values() if _has_effects(fit, f)),
    ]
    nested = [f.count - 1 for f in factors if not f.varies(clusters.codes).any()]
    df = fit.df + max(nested, default=0)
    return clusters.count / max(clusters.count - 1, 1) * (fit.nobs - 1) / df


def _has_effects(fit: Regression, factor: Groups) -> bool:
    return f"C({factor.name})" in fit.x.terms or factor.name in fit.x.terms


def observed_meat(
    w: np.ndarray, errors: np.ndarray, clusters: Groups | None
) -> np.ndarray:
    """Add up the outer products of the scores: ``[term, term, outcome]``."""
    if clusters is None:
        return np.array([(w.T * column) @ errors**2 for column in w.T])
    parts = [clusters.sums(w * error[:, None]) for error in errors.T]
    return np.stack([scores.T @ scores for scores in parts], axis=-1)


def sandwich_errors(
    fit: Regression,
    clusters: Groups | None,
    denominators: Sequence[np.ndarray | None] = (),
) -> np.ndarray:
    """Give the errors by term and outcome. A linearised ratio has its denominator."""
    out = np.empty(fit.estimates.shape)
    for k, rows in enumerate(fit.maps):
        scores = fit.u * fit.errors_of(k)[:, None]
        if denominators and (bottom := denominators[k]) is not None:
            scores -= _through_pooled_ratio(fit, k, bottom)
        scores = scores if clusters is None else clusters.sums(scores)
        out[:, k] = norms(scores @ rows.T)
    return out * np.sqrt(small_sample(fit, clusters)) * fit.y_norm


def _through_pooled_ratio(fit: Regression, k: int, bottom: np.ndarray) -> np.ndarray:
    """Give each row's pull on z through the ratio that the outcome is linearised about."""
    weights = np.ones(fit.nobs) if fit.x.weights is None else fit.x.weights
    left = _after_effect(fit, k)
    return np.outer(
        weights * left, fit.x.span.scaled(bottom) @ fit.u / (weights @ bottom)
    )


def summed_errors(
    fit: Regression,
    sampler: Summed,
    clusters: Groups | None,
    denominators: Sequence[np.ndarray | None],
) -> np.ndarray:
    """Give `sandwich_errors` for a sketch, by a pass over the real rows."""
    less = [
        None
        if bottom is None
        else (_after_effect(fit, k), bottom @ fit.u / (fit.nobs * bottom.mean()))
        for k, bottom in enumerate(denominators)
    ]
    errors = np.column_stack([fit.errors_of(k) for k in range(len(less))])
    meat = sampler.observed_meat(fit.u, errors, less)
    variances = np.einsum("yja,aby,yjb->jy", fit.maps, meat, fit.maps)
    return np.sqrt(variances * small_sample(fit, clusters)) * fit.y_norm


def _after_effect(fit: Regression, k: int) -> np.ndarray:
    return (fit.y[:, k] - fit.doses[k] @ fit.estimates[:, k]) / fit.y_norm[k]

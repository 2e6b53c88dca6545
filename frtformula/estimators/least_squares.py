"""Ordinary and weighted least squares."""

from functools import cached_property

import numpy as np

from ..linear.groups import Groups
from ..linear.regression import Regression
from ..setting import Setting
from ..sums.source import Influence
from ..support import EVERYTHING
from .base import Estimator
from .few_units import may_have_few_units, with_few_units


class LeastSquares(Estimator):
    """The treatment's coefficients, given the covariates.

    The variance is the classical one, unless there are clusters or `robust` is set. It is
    then the sandwich: CR1 with clusters, and HC1 without.
    """

    name = "least squares"
    estimand = "a constant effect"
    supports = EVERYTHING

    def __init__(self, setting: Setting, robust: bool = False) -> None:
        super().__init__(setting)
        self.fit = setting.fit
        self._robust = robust or setting.clusters is not None

    @cached_property
    def maps(self) -> np.ndarray:
        """By outcome, the matrix that takes the fit's ``z * y_norm`` to the estimates."""
        return self.fit.inverse[None].repeat(len(self.fit.flat), axis=0)

    @cached_property
    def excess(self) -> np.ndarray:
        return np.einsum("yjk,ky->jy", self.maps, self.fit.z) * self.fit.y_norm

    def residuals(self, k: int) -> np.ndarray:
        """Give what the estimated effect leaves of the fit's ``r[:, k]``."""
        return self.fit.some_r(slice(k, k + 1))[:, 0] - self.fit.u @ self.fit.z[:, k]

    def _unexplained(self) -> np.ndarray:
        """Give the sum of the squares of each outcome's `residuals`."""
        return self.fit.rest

    @cached_property
    def classical_std_errors(self) -> np.ndarray:
        """The standard errors for independent rows of one variance."""
        fit = self.fit
        df = fit.df + fit.terms - len(self.excess)
        lengths = np.hypot.reduce(np.abs(self.maps), axis=2).T
        return lengths * np.sqrt(self._unexplained() / df) * fit.y_norm

    def _influence(self, k: int) -> Influence:
        return Influence(self.residuals(k))

    @cached_property
    def sandwich_std_errors(self) -> np.ndarray:
        """HC1, or with clusters CR1."""
        fit, clusters = self.fit, self.setting.clusters
        influences = map(self._influence, range(len(fit.flat)))
        return fit.y_norm * self.setting.source.std_errors(
            fit.u, influences, self.maps, clusters, small_sample(fit, clusters)
        )

    @property
    def has_few_units(self) -> bool:
        """Whether some error is not the sandwich's, since a few units dominate its estimate."""
        return self._robust and not np.array_equal(
            self.std_errors, self.sandwich_std_errors, equal_nan=True
        )

    def _robust_std_errors(self) -> np.ndarray:
        """Give the sandwich's, except where a few units dominate an estimate."""
        fit, span, errors = self.fit, self.fit.x.span, self.sandwich_std_errors.copy()
        if not self.setting.source.has_rows or not may_have_few_units(
            fit.u, self.setting
        ):
            return errors
        for j, k in np.ndindex(errors.shape):
            loadings = span.scaled(fit.u @ self.maps[k, j])
            residuals = span.scaled(self.residuals(k), -1) * fit.y_norm[k]
            errors[j, k] = with_few_units(
                float(errors[j, k]), loadings, residuals, self.setting
            )
        return errors

    @cached_property
    def std_errors(self) -> np.ndarray:
        return self._robust_std_errors() if self._robust else self.classical_std_errors


def small_sample(fit: Regression, clusters: Groups | None) -> float:
    """Give the factor on the variance that makes it HC1, or CR1, as in Stata.

    As in reghdfe and fixest, effects that are nested in the clusters are not counted.
    """
    if fit.df < 1:
        return np.nan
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

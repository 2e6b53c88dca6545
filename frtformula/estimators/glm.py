"""Logistic and Poisson regression, at the posterior mode under a weak normal prior."""

import numpy as np
import scipy.linalg
from scipy.special import chdtrc, expit

from ..errors import FRTError
from ..kernels.glm import posterior_modes
from ..setting import Setting
from ..support import CONSTANT_EFFECT, USUAL, Feature, Hint
from .base import Estimator
from .few_units import with_few_units
from .least_squares import small_sample

# Prior standard deviations of the linear predictor's change per standard deviation of
# a column: weak, yet enough to keep the mode finite under separation.
TREATMENT_SD, COVARIATE_SD = 2.5, 10.0


class GeneralizedLinear(Estimator):
    """The coefficients, with Laplace's variance or the sandwich.

    It is the sandwich if there are clusters, or if counts do not vary as Poisson's would.

    `z` has the intercept and the covariates. By outcome, `starts` is the mode without the
    treatment, and `nulls` has its log posterior and half the log determinant of its curvature.
    """

    name = "a generalised linear model"
    estimand = "a constant effect on the log odds, or on the log of the mean"
    supports = (USUAL | {Feature.SEVERAL_TERMS}) - CONSTANT_EFFECT
    hints = dict.fromkeys(
        CONSTANT_EFFECT | {Feature.RECEIVED, Feature.RATIO},
        Hint("less a constant effect, y is no longer a binomial or a Poisson outcome"),
    )

    def __init__(self, setting: Setting, family: str) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.binomial, self.y = family == "binomial", np.ascontiguousarray(fit.y.T)
        for name, y in zip(setting.outcomes, self.y, strict=True):
            if y.min() < 0 or (y != y.round()).any() or (self.binomial and y.max() > 1):
                wanted = "0 or 1" if self.binomial else "a count (0, 1, 2, ...)"
                raise FRTError(
                    f"Posterior(family={family!r}) needs an outcome that is {wanted}, and "
                    f"{name!r} is not. Recode it, or use the default statistic."
                )
        basis = fit.x.dense().span.basis * np.sqrt(fit.nobs)
        self.z = np.column_stack([np.ones(fit.nobs), basis])
        mean, size = fit.y.mean(axis=0), self.z.shape[1]
        self.priors = np.zeros((len(mean), 2, size + fit.terms))
        self.priors[:, 0, 0] = np.log(mean / (1 - mean) if self.binomial else mean)
        self.priors[:, 1] = [COVARIATE_SD**-2] * size + [TREATMENT_SD**-2] * fit.terms
        self.starts, self.nulls = self.priors[:, 0].copy(), np.empty((len(mean), 2))
        for k in range(len(mean)):
            modes, out, _ = self.maximise(k, np.empty((1, fit.nobs, 0)))
            self.starts[k, :size], self.nulls[k] = modes[0], out[0]
        self.has_sandwich = False
        self._fitted = [self._fit(k) for k in range(len(mean))]

    @property
    def excess(self) -> np.ndarray:
        return np.transpose([estimates for estimates, _ in self._fitted])

    @property
    def std_errors(self) -> np.ndarray:
        return np.transpose([std_errors for _, std_errors in self._fitted])

    def _fit(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        fit, clusters, size = self.setting.fit, self.setting.clusters, self.z.shape[1]
        back, u = fit.inverse * np.sqrt(fit.nobs), fit.u * np.sqrt(fit.nobs)
        (mode,), _, factor = self.maximise(k, u[None])
        estimates, design = back @ mode[size:], np.column_stack([self.z, u])
        mean = expit(design @ mode) if self.binomial else np.exp(design @ mode)
        variance = np.maximum(mean * (1 - mean) if self.binomial else mean, 1e-300)
        residuals = self.y[k] - mean
        if clusters is None and (
            self.binomial or _fits(residuals**2 / variance, fit.df)
        ):
            root = np.linalg.inv(np.tril(factor)[size:, size:]).T
            return estimates, np.linalg.norm(back @ root, axis=1)
        self.has_sandwich = True
        # A row's influence on an estimate is its loading times its residual.
        loadings = (
            back @ scipy.linalg.cho_solve((np.tril(factor), True), design.T)[size:]
        )
        influences = (loadings * residuals).T
        influences = influences if clusters is None else clusters.sums(influences)
        sandwich = np.linalg.norm(influences, axis=0) * np.sqrt(
            small_sample(fit, clusters)
        )
        errors = [
            with_few_units(error, row, residuals, self.setting)
            for error, row in zip(sandwich, loadings, strict=True)
        ]
        return estimates, np.array(errors)

    def maximise(self, k: int, w: np.ndarray) -> tuple[np.ndarray, ...]:
        """Find outcome k's mode under each ``w[replicate, row, term]``."""
        design = np.column_stack([self.z, np.zeros(w.shape[1:])])
        size = design.shape[1]
        modes, out = np.empty((len(w), size)), np.empty((len(w), 2))
        factor = np.zeros((size, size))
        data = self.y[k], np.ascontiguousarray(w), np.ascontiguousarray(design)
        prior = self.starts[k, :size].copy(), self.priors[k, :, :size].copy()
        work = np.empty((2, size))
        posterior_modes(*data, self.binomial, *prior, work, factor, modes, out)
        return modes, out, factor


def _fits(pearson_squares: np.ndarray, df: int) -> bool:
    """Tell whether counts pass Pearson's two-sided test of the Poisson variance, at 10%."""
    return bool(0.05 < chdtrc(df, pearson_squares.sum()) < 0.95)

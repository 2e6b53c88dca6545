"""The least-squares fit of each replicate, from whatever supplies its sums."""

from abc import ABC, abstractmethod

import numpy as np

from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from .additive import Additive
from .fits import Moments, ReplicateFits, whiten


class Projection(ABC):
    """Multiplies replicates by the covariates' basis and the columns `r`.

    `r` is scaled as the covariates' residuals are. The treatment's columns are first made
    standard: the observed ones then have residuals of length 1. `standard` is that matrix,
    for the tested columns.
    """

    additive: Additive | None = None

    def __init__(self, fit: Regression, replicates: Replicates, r: np.ndarray) -> None:
        self.nuisance, fit = fit.nuisance, fit.whole
        self.replicates, self.columns = replicates, r.shape[1]
        self._fit, self._r = fit, r
        lengths = np.hypot.reduce(fit.triangle, axis=0)
        # Near-collinear columns (a dose and its square) would square their condition.
        is_collinear = (np.diag(fit.triangle) < 0.03 * lengths).any()
        self._mixer = fit.inverse if is_collinear else None
        self._scale = np.ones(fit.terms) if is_collinear else 1 / lengths
        self._standard = fit.inverse if is_collinear else np.diag(self._scale)
        self.standard = self._standard[self.nuisance :, self.nuisance :]

    @abstractmethod
    def moments(self, draws: Draws) -> Moments:
        """Compute the moments of some replicates; they are valid until the next call."""

    def solve(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Give z = L^-1 A and L. A replicate in span(X), or that overflows, gives NaN."""
        floor = 1e-11 * moments.raw + self._fit.w_delta**2
        with np.errstate(over="ignore", invalid="ignore"):
            return whiten(moments.cross, moments.inner, floor)

    def fits(self, draws: Draws) -> ReplicateFits:
        """Fit some replicates."""
        return ReplicateFits.of(*self.solve(self.moments(draws)), self.nuisance)

"""Outcomes with unordered values: one joint test of their indicators."""

import numpy as np

from ..sampling.batch import Draws
from ..setting import Setting
from .base import Evaluator


class ChiSquared(Evaluator):
    """n times Pillai's trace, which without covariates is Pearson's chi-squared."""

    name = "chi-squared"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        fit = setting.fit
        # The indicators add up to one, so their residuals span one dimension fewer.
        left, sizes, _ = np.linalg.svd(fit.r, full_matrices=False)
        basis = left[:, sizes > 1e-8] if sizes[0] > 1e-8 else 0 * left[:, :1]
        self._projection = setting.projection(basis)
        observed = np.array([fit.nobs * np.sum((fit.u.T @ basis) ** 2)])
        self.tie_within(observed, (1e-10 + 4 * fit.delta.max()) * (1 + observed))

    def scores(self, draws: Draws) -> np.ndarray:
        z = self._projection.fits(draws).z
        return self.setting.fit.nobs * (z**2).sum(axis=(0, 1))[None]

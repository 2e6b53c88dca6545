"""Products with the residuals of very many outcomes, without storing those residuals."""

from typing import Self

import numpy as np

from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from .fits import Moments
from .projection import Projection
from .row_projection import RowProjection

# Values further from 0, in standard deviations of the residual, would cancel too much.
_LARGEST_OFFSET = 1000


class WideProjection(Projection):
    """With Q an orthonormal basis of X, W'R is W'Y less (W'Q)(Q'Y)."""

    def __init__(self, fit: Regression, replicates: Replicates) -> None:
        super().__init__(fit, replicates, fit.y)
        q = np.column_stack([np.full(fit.nobs, fit.nobs**-0.5), fit.x.span.basis])
        # So many outcomes already strain the memory.
        self._on_y = RowProjection(fit, replicates, fit.y, memory_share=0.25)
        self._on_q = RowProjection(fit, replicates, q, memory_share=0.25)
        self._coordinates, self.additive = fit.y.T @ q, self._on_y.additive
        self._lengths = np.where(fit.flat, np.inf, fit.y_norm)[:, None]

    @classmethod
    def of(cls, fit: Regression, replicates: Replicates) -> Self | None:
        """Prepare it, if the fit has not stored its residuals and has only dense covariates."""
        is_plain = not (
            fit.is_weighted or fit.x.absorbed or fit.nuisance or fit.null.any()
        )
        if fit.stores_r or not is_plain or fit.offsets.max() > _LARGEST_OFFSET:
            return None
        return cls(fit, replicates) if len(fit.flat) > 16 else None

    def moments(self, draws: Draws) -> Moments:
        fitted = self._coordinates @ self._on_q.moments(draws).inner
        cross, raw, inner = self._on_y.moments(draws)
        return Moments(cross, raw, (inner - fitted) / self._lengths)

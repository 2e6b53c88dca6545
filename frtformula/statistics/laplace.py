"""T_pos of a logistic or Poisson regression, by Laplace's approximation."""

import numpy as np
from scipy.special import log_ndtr

from ..estimators.glm import GeneralizedLinear
from ..sampling.batch import Draws
from ..setting import Setting
from .base import Evaluator
from .batched_newton import BatchedNewton


class Laplace(Evaluator):
    """The marginal density at zero is a ratio of two Laplace integrals.

    That form (Tierney and Kadane 1986) keeps rising as a replicate nears separation,
    where a normal approximation about the mode would fall again.
    """

    slow = True
    dispersion_limit = 0.4

    def __init__(self, setting: Setting, family: str) -> None:
        self._model = model = GeneralizedLinear(setting, family)
        super().__init__(setting, model)
        self._z = model.z
        fit = setting.fit
        self.name = (
            f"T_pos ({family}, one-sided)" if setting.sign else f"T_pos ({family})"
        )
        self._products = BatchedNewton.products(self._z) if fit.terms == 1 else None
        self._batched = [
            BatchedNewton(y, self._z, model.binomial, start, prior)
            for y, start, prior in zip(model.y, model.starts, model.priors, strict=True)
            if self._products is not None
        ]
        observed = self._score(fit.w[None])[:, 0]
        rounding = 1e-5 if setting.sign else 1e-7 + 1e-13 * np.abs(model.nulls[:, 0])
        self.tie_within(observed, rounding + 1e-7 * np.abs(observed))

    def _modes(self, k: int, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Maximise together what converges so, and the rest one at a time."""
        if self._products is None:
            return self._model.maximise(k, u)[:2]
        modes, out = self._batched[k].maximise(u[:, :, 0], self._products)
        if (left := np.isnan(out[:, 0])).any():
            modes[left], out[left], _ = self._model.maximise(k, u[left])
        return modes, out

    def _score(self, w: np.ndarray) -> np.ndarray:
        fit, sign = self.setting.fit, self.setting.sign
        # The prior is set on each replicate's own residuals, made orthonormal.
        centred = np.tensordot(w - w.mean(axis=1, keepdims=True), fit.inverse, 1)
        flat = centred.transpose(0, 2, 1).reshape(-1, fit.nobs)
        flat = flat - (flat @ self._z / fit.nobs) @ self._z.T
        residual = flat.reshape(len(w), -1, fit.nobs).transpose(0, 2, 1)
        usable = np.isfinite(residual).all(axis=(1, 2))
        u, triangle = np.linalg.qr(np.where(usable[:, None, None], residual, 0))
        pivots = np.diagonal(triangle, axis1=1, axis2=2)
        usable &= (pivots**2 > 1e-20 * (centred**2).sum(axis=1) + fit.w_delta**2).all(
            axis=1
        )
        u, pivots = u[usable] * np.sqrt(fit.nobs), pivots[usable]
        units = np.log(
            np.abs(pivots) * np.diag(fit.triangle) / np.sqrt(2 * np.pi * fit.nobs)
        )
        scores = np.full((len(self._model.y), len(w)), np.nan)
        for k, (null, null_log_root) in enumerate(self._model.nulls):
            modes, out = self._modes(k, u)
            log_ratio = np.maximum(out[:, 0] - null, 0)
            if sign:
                scores[k, usable] = (
                    sign * np.sign(modes[:, -1] * pivots[:, 0]) * np.sqrt(2 * log_ratio)
                )
            else:
                scores[k, usable] = (
                    log_ratio - out[:, 1] + null_log_root - units.sum(axis=1)
                )
        return scores

    def scores(self, draws: Draws) -> np.ndarray:
        parts = []
        for batch in self.setting.replicates.batches(draws, held=self.setting.fit.nobs):
            dense = batch.dense()
            # A few milliseconds, and arrays that stay in the cache.
            step = max(
                1,
                min(2**24 // (self._z.size * self._z.shape[1]), 2**16 // len(self._z)),
            )
            for start in range(0, len(dense), step):
                draws.work.check()
                parts.append(self._score(dense[start : start + step]))
        return np.concatenate(parts, axis=1)[:, : draws.size]

    def report(self, scores: np.ndarray) -> np.ndarray:
        return -log_ndtr(-scores) if self.setting.sign else scores

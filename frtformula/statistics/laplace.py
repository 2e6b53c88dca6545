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
        if self._products is None or not len(u):
            return self._model.maximise(k, u)[:2]
        modes, out = self._batched[k].maximise(u[:, :, 0], self._products)
        if (left := np.isnan(out[:, 0])).any():
            modes[left], out[left], _ = self._model.maximise(k, u[left])
        return modes, out

    def _residuals(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Make the residuals of ``w[replicate, row, term]`` orthogonal, with a variance of 1.

        Give those of the replicates that have such, their pivots, and which they are.
        """
        fit, z = self.setting.fit, self._z
        if fit.terms == 1:
            u = w[:, :, 0] - w.mean(axis=1)
            raw = np.einsum("bi,bi->b", u, u)[:, None] * fit.inverse**2
            u -= (u @ z / fit.nobs) @ z.T
            lengths = np.sqrt(np.einsum("bi,bi->b", u, u))[:, None]
            u *= np.sqrt(fit.nobs) / lengths
            u, pivots = u[:, :, None], lengths * fit.inverse
        else:
            centred = np.tensordot(w - w.mean(axis=1, keepdims=True), fit.inverse, 1)
            flat = centred.transpose(0, 2, 1).reshape(-1, fit.nobs)
            flat = flat - (flat @ z / fit.nobs) @ z.T
            residual = flat.reshape(len(w), -1, fit.nobs).transpose(0, 2, 1)
            is_finite = np.isfinite(residual).all(axis=(1, 2))
            u, triangle = np.linalg.qr(np.where(is_finite[:, None, None], residual, 0))
            u, pivots = u * np.sqrt(fit.nobs), np.diagonal(triangle, axis1=1, axis2=2)
            raw = (centred**2).sum(axis=1)
        usable = (pivots**2 > 1e-20 * raw + fit.w_delta**2).all(axis=1)
        return u if usable.all() else u[usable], pivots[usable], usable

    def _score(self, w: np.ndarray) -> np.ndarray:
        fit, sign = self.setting.fit, self.setting.sign
        with np.errstate(
            all="ignore"
        ):  # The prior is set on each replicate's own residuals.
            u, pivots, usable = self._residuals(w)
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
            # Some milliseconds, in which Python's own time is small.
            step = max(
                1,
                min(2**26 // (self._z.size * self._z.shape[1]), 2**18 // len(self._z)),
            )
            for start in range(0, len(dense), step):
                draws.work.check()
                parts.append(self._score(dense[start : start + step]))
        return np.concatenate(parts, axis=1)[:, : draws.size]

    def report(self, scores: np.ndarray) -> np.ndarray:
        return -log_ndtr(-scores) if self.setting.sign else scores

"""T_pos of a logistic or Poisson regression, by Laplace's approximation."""

import numpy as np
import scipy.linalg
from scipy.special import expit, log_ndtr

from ..errors import FRTError
from ..kernels.glm import posterior_modes
from ..sampling.replicates import Draws
from .base import Evaluator, Setting
from .chord import Chord
from .sandwich import small_sample

# Prior standard deviations of the linear predictor's change per standard deviation of
# a column: weak, yet enough to keep the mode finite under separation.
TREATMENT_SD, COVARIATE_SD = 2.5, 10.0


class Laplace(Evaluator):
    """The marginal density at zero is a ratio of two Laplace integrals.

    That form (Tierney and Kadane 1986) keeps rising as a replicate nears separation,
    where a normal approximation about the mode would fall again.
    """

    slow = True
    spread_limit = 0.4

    def __init__(self, setting: Setting, family: str) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.name = (
            f"T_pos ({family}, one-sided)" if setting.sign else f"T_pos ({family})"
        )
        self._binomial, self._y = family == "binomial", np.ascontiguousarray(fit.y.T)
        for name, y in zip(setting.outcomes, self._y, strict=True):
            if (
                y.min() < 0
                or (y != y.round()).any()
                or (self._binomial and y.max() > 1)
            ):
                wanted = "0 or 1" if self._binomial else "a count (0, 1, 2, ...)"
                raise FRTError(
                    f"Posterior(family={family!r}) needs an outcome that is {wanted}, and "
                    f"{name!r} is not. Recode it, or use the default statistic."
                )
        basis = fit.x.dense().span.basis * np.sqrt(fit.nobs)
        self._z = np.column_stack([np.ones(fit.nobs), basis])
        mean, size = fit.y.mean(axis=0), self._z.shape[1]
        self._priors = np.zeros((len(mean), 2, size + fit.terms))
        self._priors[:, 0, 0] = np.log(mean / (1 - mean) if self._binomial else mean)
        self._priors[:, 1] = [COVARIATE_SD**-2] * size + [TREATMENT_SD**-2] * fit.terms
        self._starts, self._nulls = self._priors[:, 0].copy(), np.empty((len(mean), 2))
        for k in range(len(mean)):
            modes, out, _ = self._maximise(k, np.empty((1, fit.nobs, 0)))
            self._starts[k, :size], self._nulls[k] = modes[0], out[0]
        self._products = Chord.products(self._z) if fit.terms == 1 else None
        self._chords = [
            Chord(y, self._z, self._binomial, start, prior)
            for y, start, prior in zip(self._y, self._starts, self._priors, strict=True)
            if self._products is not None
        ]
        observed = self._score(fit.w[None])[:, 0]
        rounding = 1e-5 if setting.sign else 1e-7 + 1e-13 * np.abs(self._nulls[:, 0])
        self.tie_within(observed, rounding + 1e-7 * np.abs(observed))
        self._estimate()

    def _estimate(self) -> None:
        fit, size = self.setting.fit, self._z.shape[1]
        back = fit.inverse * np.sqrt(fit.nobs)
        self.estimates, self.errors = np.empty_like(fit.z), np.empty_like(fit.z)
        for k in range(len(self._y)):
            modes, _, factor = self._maximise(k, fit.u[None] * np.sqrt(fit.nobs))
            root = back @ np.linalg.inv(np.tril(factor)[size:, size:]).T
            self.estimates[:, k] = back @ modes[0, size:]
            if self.setting.clusters is not None:
                root = back @ self._influence(k, modes[0], np.tril(factor))[size:]
            self.errors[:, k] = np.linalg.norm(root, axis=1)

    def _influence(self, k: int, mode: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Give each cluster's pull on the mode, whose squares add up to its variance."""
        fit, clusters = self.setting.fit, self.setting.clusters
        assert clusters is not None
        design = np.column_stack([self._z, fit.u * np.sqrt(fit.nobs)])
        mean = expit(design @ mode) if self._binomial else np.exp(design @ mode)
        scores = clusters.sums(design * (self._y[k] - mean)[:, None])
        pulls = scipy.linalg.cho_solve((factor, True), scores.T)
        return pulls * np.sqrt(small_sample(fit, clusters))

    def _maximise(self, k: int, w: np.ndarray) -> tuple[np.ndarray, ...]:
        design = np.column_stack([self._z, np.zeros(w.shape[1:])])
        size = design.shape[1]
        modes, out = np.empty((len(w), size)), np.empty((len(w), 2))
        factor = np.zeros((size, size))
        posterior_modes(
            self._y[k],
            np.ascontiguousarray(w),
            np.ascontiguousarray(design),
            self._binomial,
            self._starts[k, :size].copy(),
            self._priors[k, :, :size].copy(),
            np.empty((2, size)),
            factor,
            modes,
            out,
        )
        return modes, out, factor

    def _modes(self, k: int, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Maximise together what converges so, and the rest one at a time."""
        if self._products is None:
            return self._maximise(k, u)[:2]
        modes, out = self._chords[k].maximise(u[:, :, 0], self._products)
        if (left := np.isnan(out[:, 0])).any():
            modes[left], out[left], _ = self._maximise(k, u[left])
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
        scores = np.full((len(self._y), len(w)), np.nan)
        for k, (null, null_log_root) in enumerate(self._nulls):
            modes, out = self._modes(k, u)
            gain = np.maximum(out[:, 0] - null, 0)
            if sign:
                scores[k, usable] = (
                    sign * np.sign(modes[:, -1] * pivots[:, 0]) * np.sqrt(2 * gain)
                )
            else:
                scores[k, usable] = gain - out[:, 1] + null_log_root - units.sum(axis=1)
        return scores

    def scores(self, draws: Draws) -> np.ndarray:
        parts = []
        for batch in draws.batches(self.setting.replicates, held=self.setting.fit.nobs):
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

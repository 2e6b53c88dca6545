"""Posterior modes for many replicates of one term at once, by matrix products.

A replicate's mode is near the null's, so Newton's method can keep the null's curvature
(the chord method). The exact curvature is then needed only once, at the mode.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from ..kernels import glm
from ..kernels.lanes import LANES

_ROUNDS, _TOLERANCE, _LARGEST = 12, 1e-12, 2**23


def _padded(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Add rows of zeros, up to a multiple of LANES."""
    widths = [(0, -size % LANES * (k == axis)) for k, size in enumerate(values.shape)]
    return np.ascontiguousarray(np.pad(values, widths))


class BatchedNewton:
    """Adds one column at a time to the fit of `y` on `z`, whose mode is `start`.

    `prior` has a row of means and a row of precisions, with the new column's last.
    """

    def __init__(
        self,
        y: np.ndarray,
        z: np.ndarray,
        binomial: bool,
        start: np.ndarray,
        prior: np.ndarray,
    ) -> None:
        self._y, self._z, self._binomial = _padded(y), _padded(z), binomial or None
        self._start, self._prior = start, prior
        # Each row of zeros takes this from the log likelihood.
        self._padding = (len(self._y) - len(y)) * (np.log(2) if binomial else 1)
        mean = (expit if binomial else np.exp)(self._z @ start[:-1])
        self._gap, self._weight = (
            self._y - mean,
            mean * (1 - mean) if binomial else mean,
        )
        self._inverse = np.linalg.inv(
            (self._z.T * self._weight) @ self._z + np.diag(prior[1, :-1])
        )

    @staticmethod
    def products(z: np.ndarray) -> np.ndarray | None:
        """Multiply each pair of columns, unless that takes too much memory."""
        rows, columns = np.tril_indices(z.shape[1])
        return (
            _padded(z[:, rows] * z[:, columns])
            if len(z) * len(rows) <= _LARGEST
            else None
        )

    def _on_rows(
        self,
        kernel: Callable[..., None],
        theta: np.ndarray,
        u: np.ndarray,
        eta: np.ndarray,
        *out: np.ndarray,
    ) -> None:
        """Run a kernel on the predictor of each ``theta[replicate]``; `eta` gets its answer."""
        np.matmul(theta[:, :-1], self._z.T, out=eta)
        own, slope, u = (
            eta.reshape(len(u), -1, LANES),
            theta[:, -1].copy(),
            u.reshape(len(u), -1, LANES),
        )
        kernel(own, slope, u, self._y.reshape(-1, LANES), self._binomial, *out)

    def maximise(
        self, u: np.ndarray, products: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `kernels.glm.posterior_modes` for ``u[replicate]``; NaN if not converged."""
        z, (centre, precision), u = self._z, self._prior, _padded(u, 1)
        rows, totals = u * self._weight, np.empty((len(u), LANES))
        border = rows @ z
        pull = border @ self._inverse
        curvature = _dot(rows, u) + precision[-1] - _dot(pull, border)
        theta = np.tile(self._start, (len(u), 1))
        gradient = np.column_stack([np.tile(self._gap @ z, (len(u), 1)), u @ self._gap])
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                gradient -= precision * (theta - centre)
                last = (gradient[:, -1] - _dot(pull, gradient[:, :-1])) / curvature
                step = np.column_stack(
                    [gradient[:, :-1] @ self._inverse - pull * last[:, None], last]
                )
                theta += step
                is_done = _dot(step, gradient) < _TOLERANCE
                if is_done.all():
                    break
                self._on_rows(glm.residuals, theta, u, rows, totals)
                gradient = np.column_stack([rows @ z, totals.sum(axis=1)])
            factors = np.ones((len(u), len(z) // LANES // glm.FACTORS + 1, LANES))
            self._on_rows(glm.curvatures, theta, u, rows, totals, factors)
            value = (
                totals.sum(axis=1) - np.log(factors).sum(axis=(1, 2)) + self._padding
            )
            value -= (theta - centre) ** 2 @ precision / 2
            is_done &= np.isfinite(value)
        rows[~is_done] = self._weight
        hessian = np.zeros((len(u), len(centre), len(centre)))
        hessian[:, *np.tril_indices(z.shape[1])] = rows @ products
        rows *= u
        hessian[:, -1] = np.column_stack([rows @ z, _dot(rows, u)])
        factor = np.linalg.cholesky(hessian + np.diag(precision))
        log_root = np.log(np.einsum("bjj->bj", factor)).sum(axis=1)
        return theta, np.column_stack([np.where(is_done, value, np.nan), log_root])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bi->b", a, b)

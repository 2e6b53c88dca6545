"""Posterior modes for many replicates of one term at once, by matrix products.

A replicate's mode is near the null's, so Newton's method can keep the null's curvature
(the chord method). The exact curvature is then needed only once, at the mode.
"""

import numpy as np

_ROUNDS, _TOLERANCE, _LARGEST = 12, 1e-12, 2**23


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
        self._y, self._z, self._binomial = y, z, binomial
        self._start, self._prior = start, prior
        self._mean = self._means(z @ start[:-1])
        self._weight = self._weights(self._mean)
        self._inverse = np.linalg.inv((z.T * self._weight) @ z + np.diag(prior[1, :-1]))

    @staticmethod
    def products(z: np.ndarray) -> np.ndarray | None:
        """Multiply each pair of columns, unless that takes too much memory."""
        rows, columns = np.tril_indices(z.shape[1])
        return z[:, rows] * z[:, columns] if len(z) * len(rows) <= _LARGEST else None

    def _means(self, eta: np.ndarray) -> np.ndarray:
        """Overwrite the linear predictor with the outcome's mean."""
        if not self._binomial:
            return np.exp(eta, out=eta)
        np.exp(np.negative(eta, out=eta), out=eta)
        eta += 1
        return np.reciprocal(eta, out=eta)

    def _weights(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) if self._binomial else mean

    def maximise(
        self, u: np.ndarray, products: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `kernels.glm.posterior_modes` for ``u[replicate]``; NaN if not converged."""
        y, z, (centre, precision) = self._y, self._z, self._prior
        weighted = u * self._weight
        border = weighted @ z
        pull = border @ self._inverse
        curvature = _dot(weighted, u) + precision[-1] - _dot(pull, border)
        theta, mean = np.tile(self._start, (len(u), 1)), self._mean[None]
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                gap = np.broadcast_to(y - mean, u.shape)
                gradient = np.column_stack([gap @ z, _dot(gap, u)])
                gradient -= precision * (theta - centre)
                last = (gradient[:, -1] - _dot(pull, gradient[:, :-1])) / curvature
                step = np.column_stack(
                    [gradient[:, :-1] @ self._inverse - pull * last[:, None], last]
                )
                theta += step
                eta = theta[:, :-1] @ z.T
                eta += theta[:, -1:] * u
                is_done = _dot(step, gradient) < _TOLERANCE
                if is_done.all():
                    break
                mean = self._means(eta)
            else:
                eta = theta[:, :-1] @ z.T + theta[:, -1:] * u
            value = eta @ y - (theta - centre) ** 2 @ precision / 2
            if self._binomial:
                value -= np.log1p(np.exp(eta)).sum(axis=1)
            mean = self._means(eta)
            value -= 0 if self._binomial else mean.sum(axis=1)
            is_done &= np.isfinite(value)
            weight = self._weights(np.where(is_done[:, None], mean, self._mean))
        weighted, hessian = weight * u, np.zeros((len(u), len(centre), len(centre)))
        hessian[:, *np.tril_indices(z.shape[1])] = weight @ products
        hessian[:, -1] = np.column_stack([weighted @ z, _dot(weighted, u)])
        factor = np.linalg.cholesky(hessian + np.diag(precision))
        log_root = np.log(np.einsum("bjj->bj", factor)).sum(axis=1)
        return theta, np.column_stack([np.where(is_done, value, np.nan), log_root])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bi->b", a, b)

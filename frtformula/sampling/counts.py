"""The sampler of Poisson and negative binomial counts."""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from ..kernels import models
from ..streams import Stream
from .batch import Batch
from .predictor import LinearPredictor, by_replicate
from .sampler import Sampler

# A draw takes a step for each value that it passes, so a wider law is refused.
WIDEST = 2000


def log_mass(count: np.ndarray, log_mean: np.ndarray, alpha: Any) -> np.ndarray:
    """Give log P(count) when the variance is ``mean + alpha * mean**2``."""
    mean = np.exp(log_mean)
    if np.all(alpha == 0):
        return count * log_mean - mean - gammaln(count + 1)
    size = 1 / alpha
    ways = -np.log(count + size) - betaln(size, count + 1)
    return (
        ways
        + count * (log_mean + np.log(alpha))
        - (count + size) * np.log1p(alpha * mean)
    )


class CountSampler(Sampler):
    """Draws counts whose log mean is `index`, and whose dispersion is `alpha`."""

    def __init__(
        self, index: LinearPredictor, alpha: float, log_alpha_sd: float, stream: int
    ) -> None:
        self._index, self._stream = index, stream
        self._alpha, self._log_alpha_sd = alpha, log_alpha_sd
        self._fixed = self._law(index.value, alpha) if index.is_fixed else None

    @staticmethod
    def _law(log_mean: np.ndarray, alpha: Any) -> list[np.ndarray]:
        log_mean = np.clip(log_mean, -100, np.log(4.0 * WIDEST**2))
        mean = np.exp(log_mean)
        base = mean / (1 + alpha * mean)
        lowest = np.floor(np.maximum(mean - 7 * np.sqrt(mean + alpha * mean**2), 0))
        # Rounded up, so that the masses reach 1 whatever the rounding of the logs.
        mass = np.exp(log_mass(lowest, log_mean, alpha)) * (1 + 1e-7)
        return by_replicate(lowest, mass, base, alpha * base)

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        stop = start + out.shape[2]
        if self._fixed is not None:
            law = [parameter[start:stop] for parameter in self._fixed]
        else:
            alpha = self._alpha * np.exp(
                self._log_alpha_sd
                * batch.normals(self._stream + Stream.DISPERSION_POSTERIOR, 1)
            )
            law = self._law(self._index.at(batch, start, stop), alpha)
        arguments = batch.noise_arguments(self._stream, start, stop)
        models.counts(0, out[0], *arguments, *law)

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        return np.exp(self._index.value)[:, None]

    def probability_of_zero(self) -> np.ndarray | None:
        return np.exp(
            log_mass(np.zeros(1), np.maximum(self._index.value, -100), self._alpha)
        )

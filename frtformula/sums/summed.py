"""The moments of replicates that were added up elsewhere."""

import numpy as np

from ..sampling.replicates import Draws
from ..sampling.sampler import Summed
from .fits import Moments


class SummedMoments:
    """The moments of `Projection`, from a `Summed` sampler."""

    def __init__(
        self, sampler: Summed, basis: np.ndarray, r: np.ndarray, standard: np.ndarray
    ) -> None:
        self._sampler, self._basis, self._r, self._standard = (
            sampler,
            basis,
            r,
            standard,
        )

    def moments(self, draws: Draws) -> Moments:
        """Give C, the diagonal of W'W, and A."""
        sampler, standard = self._sampler, self._standard
        some = slice(draws.first, draws.first + draws.size)
        w = np.tensordot(standard.T, sampler.projected[:, :, some], 1)
        fitted = self._basis.T @ w
        cross = np.einsum(
            "aj,abr,bk->jkr", standard, sampler.cross[:, :, some], standard
        )
        cross -= np.einsum("jcr,kcr->jkr", fitted, fitted)
        return Moments(cross, standard.T**2 @ sampler.raw[:, some], self._r.T @ w)

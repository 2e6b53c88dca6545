"""Averages of cohort-period effects in a balanced panel, from one score for each unit.

The cohorts' sizes are the same in every replicate. So the estimate is a sum over units, each
of which brings a fixed contrast of its own outcomes, chosen by the cohort that it is given
(Roth and Sant'Anna 2023).
"""

import itertools
import math

import numpy as np

from ..kernels.bits import PACK
from ..kernels.cohorts import add_by_cohort
from ..kernels.lanes import LANES
from ..sampling.batch import Draws
from .adoption import AdoptionPanel, Cells


class CohortScores:
    """Averages the `cells` that share a value of `rows`, for ``values[column, unit, period]``.

    The `pairs` of columns get Neyman's covariance, within each block and cohort. A cohort of
    one unit gets the variance that its score has among all units of the block.
    """

    def __init__(
        self,
        panel: AdoptionPanel,
        by_code: np.ndarray,
        cells: Cells,
        rows: np.ndarray,
        values: np.ndarray,
        pairs: np.ndarray,
    ) -> None:
        self._panel, self._pairs = panel, pairs
        dates, self._of_code = np.unique(by_code, return_inverse=True)
        self._observed, self._counts = (
            np.searchsorted(dates, panel.adoption),
            panel.counts[:, dates],
        )
        treated = panel.counts[:, cells.cohort] * panel.is_compared(cells)
        totals = np.bincount(rows, treated.sum(axis=0))
        self._shape = len(totals), len(values) + len(pairs)
        scores = np.empty((len(panel.adoption), len(dates), *self._shape))
        for b, (low, high) in enumerate(itertools.pairwise(panel.bounds)):
            share = treated[b] / np.maximum(panel.later[b, cells.after], 1)
            weights = (dates[:, None] == cells.cohort) * (treated[b] > 0)
            weights = (weights - (dates[:, None] > cells.after) * share) / totals[rows]
            contrasts = np.zeros((panel.times.count, len(totals), len(dates)))
            np.add.at(contrasts, (cells.period, rows), weights.T)
            np.add.at(contrasts, (cells.cohort - 1, rows), -weights.T)
            own = values[:, low:high] - values[:, low:high, :1]
            own = np.tensordot(own - own.mean(axis=1, keepdims=True), contrasts, 1)
            for c, column in enumerate([*own, *(own[i] * own[j] for i, j in pairs)]):
                scores[low:high, :, :, c] = column.swapaxes(1, 2)
        self._alone = np.zeros((len(totals), len(pairs), 1))
        for b, cohort in zip(*np.nonzero(self._counts == 1), strict=True):
            products = scores[
                panel.bounds[b] : panel.bounds[b + 1], cohort, :, len(values) :
            ]
            self._alone[..., 0] += products.sum(axis=0) / max(len(products) - 1, 1)
        flat = scores.reshape(*scores.shape[:2], -1)
        self._scores = np.pad(flat, ((0, 0), (0, 0), (0, -flat.shape[2] % PACK)))

    def __call__(self, draws: Draws | None) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[row, column, replicate]`` and ``[row, pair, replicate]``."""
        block, shape = self._panel.block, (*self._counts.shape, self._scores.shape[2])
        if draws is None:
            sums, units = np.zeros((1, *shape)), np.arange(len(block))
            np.add.at(
                sums[0], (block, self._observed), self._scores[units, self._observed]
            )
            return self._finish(sums)
        parts = []
        for batch in self._panel.setting.replicates.batches(draws, math.prod(shape)):
            sums = draws.work.zeros("by cohort", (batch.groups * LANES, *shape))
            flat = self._scores.reshape(-1, PACK), sums.reshape(-1, PACK)
            layout = self._of_code, block, (*shape[:2], shape[2] // PACK)
            for start, (codes,) in batch.draws(batch.step):
                add_by_cohort(codes, start, *layout, *flat)
            parts.append(self._finish(sums))
        estimates, covariances = (
            np.concatenate(own, axis=-1)[..., : draws.size]
            for own in zip(*parts, strict=True)
        )
        return estimates, covariances

    def _finish(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, (first, second) = self._counts.ravel(), self._pairs.T
        sums = sums[..., : math.prod(self._shape)].reshape(
            len(sums), len(n), *self._shape
        )
        totals, products = np.split(sums, [self._shape[1] - len(first)], axis=-1)
        within = products * n[:, None, None] - totals[..., first] * totals[..., second]
        covariances = np.einsum("c,rcjp->jpr", (n > 1) / np.maximum(n - 1, 1), within)
        return np.moveaxis(totals.sum(axis=1), 0, 2), covariances + self._alone

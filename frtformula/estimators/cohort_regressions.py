"""Averages of cohort-period effects with weights, covariates or gaps in the panel.

Each cell uses the series that are seen in both of its periods. Its controls' changes are
regressed on the covariates, in every replicate, and predict those of its treated.
"""

import itertools
import math

import numpy as np

from ..kernels.cohorts import cell_influences, cell_sums
from ..kernels.lanes import LANES
from ..linear.memory import require_room
from ..sampling.batch import Draws
from .adoption import AdoptionPanel, Cells
from .pooled_slopes import fit_arm


class CohortRegressions:
    """Does what `CohortScores` does, for ``values[column, series, period]``.

    The covariances are sums over units of their influences. A cohort of one unit gets the
    variance that its changes have among all units of the block.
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
        self._panel, self._by_code, self._pairs = panel, 1.0 * by_code, pairs
        z = np.vstack([np.ones(len(panel.unit)), panel.covariates[0]])
        rank, self._shape = len(z), (rows.max() + 1, len(values))
        width = rank * (rank + len(values))
        require_room(len(panel.adoption), len(rows) * width, "the cohorts and periods")
        # By cell and unit: the weighted products of z with z, and with each column's change.
        columns = np.empty((len(rows), rank + len(values), rank, len(panel.adoption)))
        for out, cohort, period in zip(columns, *cells, strict=True):
            weights = panel.pair_weights(cohort, period)
            changes = values[:, :, period] - values[:, :, cohort - 1]
            changes -= (changes @ weights / (weights.sum() + 1e-300))[:, None]
            out[:] = panel.by_unit(np.vstack([z, changes])[:, None] * (z * weights))
        self._blocks = [
            _Block(
                panel,
                b,
                cells.take(keep),
                rows[keep],
                columns[keep, ..., low:high],
                pairs,
            )
            for b, (low, high) in enumerate(itertools.pairwise(panel.bounds))
            if (keep := panel.is_compared(cells)[b]).any()
        ]
        self._held = (
            len(panel.adoption) * math.prod(self._shape) + 8 * len(rows) * width
        )

    def __call__(self, draws: Draws | None) -> tuple[np.ndarray, np.ndarray]:
        """Give ``[row, column, replicate]`` and ``[row, pair, replicate]``."""
        if draws is None:
            parts = [
                self._fit(1.0 * self._panel.adoption[None, :, None].repeat(LANES, 2))
            ]
        else:
            parts = []
            for batch in self._panel.setting.replicates.batches(draws, self._held):
                tiles = (own[0].astype(np.intp) for _, own in batch.draws(batch.step))
                parts.append(self._fit(self._by_code[np.hstack([*tiles])]))
        size = 1 if draws is None else draws.size
        estimates, covariances = (
            np.concatenate(own, axis=-1)[..., :size] for own in zip(*parts, strict=True)
        )
        return estimates, covariances

    def _fit(self, adoption: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = (block.totals(adoption, self._shape) for block in self._blocks)
        weights, effects, covariances = (
            np.sum(own, axis=0) for own in zip(*parts, strict=True)
        )
        weights = np.where(weights, weights, np.nan)[:, None]
        return effects / weights, covariances / weights**2


class _Block:
    """The cells of one block, with ``columns[cell, z or change, z, unit]``."""

    def __init__(
        self,
        panel: AdoptionPanel,
        number: int,
        cells: Cells,
        rows: np.ndarray,
        columns: np.ndarray,
        pairs: np.ndarray,
    ) -> None:
        self._units, self._rows, self._pairs = (
            slice(*panel.bounds[number : number + 2]),
            rows,
            pairs,
        )
        self._dates, self._rank = (
            (1.0 * cells.cohort, 1.0 * cells.after),
            columns.shape[2],
        )
        treated, controls = (
            panel.counts[number, cells.cohort],
            panel.later[number, cells.after],
        )
        rank, is_few = self._rank, controls < self._rank + 2
        columns[is_few, :, 1:] = columns[is_few, 1:rank] = 0  # Too few to fit slopes.
        self._columns = np.ascontiguousarray(columns).reshape(
            len(rows), -1, columns.shape[-1]
        )
        left = np.maximum([treated - 1, controls - np.where(is_few, 1, rank)], 1)
        self._inflation = np.sqrt([treated, controls] / left)
        self._alone = []
        for row, cohort in {
            *zip(rows[treated == 1], cells.cohort[treated == 1], strict=True)
        }:
            own = np.flatnonzero((rows == row) & (cells.cohort == cohort))
            is_seen = columns[own, :1, 0] > 0
            changes = columns[own, rank:, 0] / (columns[own, :1, 0] + 1e-300)
            centre = changes.sum(2, keepdims=True) / is_seen.sum(2, keepdims=True).clip(
                1
            )
            means = (is_seen * (changes - centre)).mean(axis=0)
            products = means[pairs[:, 0]] * means[pairs[:, 1]]
            self._alone.append(
                (row, own, products.sum(axis=1) / max(is_seen.any(0).sum() - 1, 1))
            )
        self._alone.sort(key=lambda item: item[1][0])

    def totals(
        self, adoption: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, ...]:
        """Give each row's total weight, of its effects times that, and their covariances."""
        adoption, rank = np.ascontiguousarray(adoption[:, self._units]), self._rank
        (groups, units, _), (rows, count), cells = (
            adoption.shape,
            shape,
            len(self._rows),
        )
        sums = np.empty((2, *self._columns.shape[:2], groups, LANES))
        cell_sums(adoption, *self._dates, self._columns, sums)
        weights, effects, factors = self._regress(
            sums.reshape(2, cells, -1, rank, groups * LANES)
        )
        own = rank**2 + rank * np.arange(count)[:, None] + np.arange(rank)
        places = np.hstack([np.tile(np.arange(rank**2), (count, 1)), own])
        factors = np.ascontiguousarray(factors).reshape(
            2, cells, count, -1, groups, LANES
        )
        influences = np.zeros((rows, count, groups, units, LANES))
        arguments = self._columns, self._rows, places, factors, influences
        cell_influences(adoption, *self._dates, *arguments)
        products = [
            np.einsum("rgul,rgul->rgl", influences[:, i], influences[:, j])
            for i, j in self._pairs
        ]
        covariances = np.stack(products, axis=1).reshape(rows, len(products), -1)
        for row, own_cells, variances in self._alone:
            covariances[row] += variances[:, None] * weights[own_cells].sum(axis=0) ** 2
        by_row = 1.0 * (np.arange(rows)[:, None] == self._rows)
        return by_row @ weights, np.tensordot(by_row, effects, 1), covariances

    def _regress(self, sums: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give each cell's weight, its effects times that, and the influences' factors."""
        rank, (treated, controls) = (
            self._rank,
            np.moveaxis(sums, 1, 3),
        )  # [z or y, z, cell]
        target = treated[0] * (controls[0, 0] > 0)
        # Each cell of each replicate is one fit.
        moments = np.array([treated, controls]).swapaxes(1, 2)
        fits = target[0].size
        fit = fit_arm(moments.reshape(2, rank, -1, fits), 1, target.reshape(rank, fits))
        slopes = fit.coefficients.reshape(rank, -1, *target.shape[1:])
        reach, weights = fit.at_target.reshape(rank, 1, *target.shape[1:]), target[0]
        effects = (weights > 0) * treated[rank:, 0] - (target[:, None] * slopes).sum(
            axis=0
        )
        factors = np.zeros(
            (2, rank + 1, *slopes.shape)
        )  # [role, z or y, z, column, cell]
        # A treated unit brings its change less the prediction and the cell's effect.
        factors[0, 0], factors[0, rank, 0] = -slopes, 1
        factors[0, 0, 0] -= effects / (weights + 1e-300)
        factors[0] *= weights > 0
        # A control brings its residual, times its weight in the prediction.
        factors[1, :rank], factors[1, rank] = slopes[:, None] * reach, -reach
        factors *= self._inflation[:, None, None, None, :, None]
        return weights, effects.swapaxes(0, 1), factors.transpose(0, 4, 3, 1, 2, 5)

"""Each replicate's own sandwich variance, for rows in memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..kernels import sandwich
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates, Tiles
from .fits import Moments, ReplicateFits, flatten
from .row_projection import BatchSums, RowProjection, fused_calls


class ScoreSums(NamedTuple):
    """By replicate: the scores' totals and outer products, and Y's unexplained share.

    `factor` is the Cholesky factor of the tested terms' cross-product. With nuisance terms,
    the scores have already been divided by it.
    """

    total: np.ndarray
    meat: np.ndarray
    rest: np.ndarray
    factor: np.ndarray


class Meat:
    """Adds up the outer products of the scores of rows, or of clusters.

    `outcomes` has the `residuals` as ``[outcome, row]``, with the `rows` in the order of the
    tiles. `last` marks the last row of each cluster.
    """

    def __init__(
        self, replicates: Replicates, clusters: Groups | None, residuals: np.ndarray
    ) -> None:
        order, units = replicates.order, replicates.unit_of_sorted
        self.rows = slice(None) if order is None else order
        self.outcomes = np.ascontiguousarray(residuals[self.rows].T)
        self.last = None
        if clusters is not None and units is not None:
            self.last = np.diff(units, append=-1) != 0

    def __call__(
        self,
        tiles: Iterable[tuple[int, np.ndarray]],
        slopes: np.ndarray,
        work: Workspace,
    ) -> np.ndarray:
        """Give ``[term, term, outcome, group, lane]``."""
        terms, outcomes, groups, _ = slopes.shape
        meat = np.zeros((terms, *slopes.shape))
        open_sums = work.zeros("open", (groups, outcomes, terms, terms, 2, LANES))
        for start, tile in tiles:
            residuals = work.array("errors", tile.shape[2:])
            fitted = self.outcomes, slopes, self.last
            sandwich.sandwich(tile, start, *fitted, residuals, open_sums, meat)
        return meat


class RowSandwich(RowProjection):
    """Fits each replicate, and then passes over the rows again for its residuals."""

    def __init__(
        self, fit: Regression, replicates: Replicates, clusters: Groups | None
    ) -> None:
        super().__init__(fit, replicates, fit.r, by_row=True)
        self._meat = Meat(replicates, clusters, fit.r)

    def __call__(self, draws: Draws) -> ScoreSums:
        parts, fused = [], self._meat.last is None and self.fuses(draws)
        for batch in self.batches(draws, fused):
            moments = self.empty(batch.groups, draws.work)
            if fused:
                meat = self._add_with_meat(batch, moments)
                fits = ReplicateFits.of(*self.solve(moments))
            else:
                totals = self.add(batch, moments, 0)
                fits = ReplicateFits.of(*self.solve(moments))
                meat = self._meat(
                    self._residuals(batch, totals), fits.slopes(), draws.work
                )
            total = moments.inner.copy()
            if self.nuisance:
                total, meat = _given_nuisance(fits, meat, self.nuisance)
            parts.append(
                (total, meat, fits.rest, fits.factor[self.nuisance :, self.nuisance :])
            )
        joined = (np.concatenate(own, axis=-2) for own in zip(*parts, strict=True))
        return ScoreSums(*(flatten(array, draws.size) for array in joined))

    def _add_with_meat(self, batch: Tiles, out: Moments) -> np.ndarray:
        """Write a fused batch's moments, and give the sums of its squared scores.

        Short data are drawn once, and stay in the cache. Long data take a second pass.
        """
        work, is_short = batch.batch.work, batch.step >= self.replicates.sampler.units
        totals = (
            self._totals(batch) if is_short else self.add(batch, out, 0, fused=True)
        )
        means = work.array("means", totals.sums.shape)
        fitting, summing, fit = (*self._to_fit(totals), means), None, None
        if is_short:
            summing = 0, *self._to_accumulate(totals, work)
            fit = self._to_partial_out(totals, out, 0), fitting
        else:
            sandwich.fit_levels(0, batch.groups, *fitting)
        meat = np.zeros((1, *out.inner.shape))
        residual = *self._layout(), self._rows.rank, totals.products, means, None, None
        squares = self._meat.outcomes, out.cross, out.inner, meat
        for start, run in fused_calls(batch):
            run((summing, fit, ((start, *residual), (start, *squares))))
        return meat

    def _residuals(
        self, batch: Tiles, totals: BatchSums
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Pass over a batch again, giving its residuals on X, scaled as `r` is."""
        rows, work = self._rows, batch.batch.work
        means, effects = work.array("means", totals.sums.shape), None
        sandwich.fit_levels(0, batch.groups, *self._to_fit(totals), means)
        if totals.further is not None:
            solved = self.effects.root @ totals.further
            means -= _by_group(self.effects.centres @ solved, means.shape)
            effects = _by_group(solved, means.shape)
        fit = rows.rank, totals.products, means, rows.further, effects
        for start, tile in self._tiles(batch):
            out = work.array("residuals", tile.shape)
            sandwich.residualise(0, tile, out, start, *self._layout(), *fit)
            yield start, out


def _by_group(by_level: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Rearrange ``[level, rest]`` as ``[group, term, level, lane]``."""
    return np.ascontiguousarray(
        np.moveaxis(by_level.reshape(-1, *shape[:2], LANES), 0, 2)
    )


def _given_nuisance(
    fits: ReplicateFits, meat: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the tested terms' z = L^-1 A, and its variance L^-1 meat L^-T."""
    terms = len(meat)
    upper = np.triu_indices(terms, 1)
    meat[upper] = meat[upper[::-1]]
    for _ in range(2):  # Solve from the left, turn over, and solve again.
        for j in range(terms):
            for k in range(j):
                meat[j] -= fits.factor[j, k] * meat[k]
            meat[j] /= fits.factor[j, j]
        meat = meat.swapaxes(0, 1)
    return fits.z[count:], meat[count:, count:]

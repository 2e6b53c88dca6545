"""The hot loop: each replicate's sums against [Q R]."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..kernels import least_squares as kernels
from ..kernels import sandwich
from ..kernels.fused import FUSED
from ..kernels.lanes import LANES
from ..kernels.least_squares import STRIP
from ..kernels.workspace import Workspace
from ..linear.regression import Regression
from ..sampling.replicates import Draws, Replicates, Tiles
from ..sampling.sampler import Summed
from .additive import Additive, additive_sums
from .fits import Fits, Moments, flatten, whiten
from .rows import Rows
from .summed import SummedMoments


def mix(matrix: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """Multiply a tile's columns by `matrix`. An infinite term makes NaN, quietly."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.tensordot(matrix.T, tile, 1)


@dataclass
class Totals:
    """A batch's sums ``[group, term, ..., lane]``, named as in `kernels.least_squares`."""

    products: np.ndarray
    gram: np.ndarray
    sums: np.ndarray
    coordinates: np.ndarray
    further: np.ndarray | None = None  # The further factors': [coordinate, rest].


class Projection:
    """Multiplies replicates by the covariates' basis and the columns `r`.

    The treatment's columns are first made standard: the observed ones then have
    residuals of length 1. `standard` is that matrix, for the tested columns.

    Parameters
    ----------
    r : ndarray
        Columns that are scaled as the covariates' residuals are.
    by_row : bool
        Keep to rows even where sums over clusters would do.
    """

    def __init__(
        self,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        by_row: bool = False,
    ) -> None:
        self.nuisance, fit = fit.nuisance, fit.whole
        self.replicates, self.effects = replicates, fit.x.span.effects
        self.columns, self.floor = r.shape[1], fit.w_delta**2
        self._fit, self._r, self._by_row = fit, r, by_row
        lengths = np.hypot.reduce(fit.triangle, axis=0)
        # Near-collinear columns (a dose and its square) would square their condition.
        self._mixer = (
            fit.inverse if (np.diag(fit.triangle) < 0.03 * lengths).any() else None
        )
        standard = np.diag(1 / lengths) if self._mixer is None else self._mixer
        self.standard = standard[self.nuisance :, self.nuisance :]
        self._scale = 1 / lengths if self._mixer is None else np.ones(fit.terms)
        self.additive: Additive | SummedMoments | None = None
        if isinstance(replicates.sampler, Summed):
            self.additive = SummedMoments(
                replicates.sampler, fit.x.span.basis, r, standard
            )
        elif not by_row:
            self.additive = additive_sums(fit, replicates, r, standard)
        if self.additive is None:
            _ = self._rows  # Now, so that threads do not each make their own.

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of(self._fit, self.replicates, self._r, self._mixer, self._by_row)

    def batches(self, draws: Draws, fused: bool = False) -> Iterator[Tiles]:
        """Pass over the batches, which are small enough to hold sums by level."""
        return draws.batches(self.replicates, self._rows.root.shape[1], fused)

    def fuses(self, draws: Draws) -> bool:
        """Tell whether one kernel can both draw these replicates and add them up."""
        rows = self._rows
        return (
            rows.by_unit and rows.further is None and self.replicates.fuses(draws.tilt)
        )

    def _tiles(self, batch: Tiles) -> Iterator[tuple[int, np.ndarray]]:
        for start, tile in batch.units() if self._rows.by_unit else batch.rows():
            yield start, tile if self._mixer is None else mix(self._mixer, tile)

    def empty(self, groups: int, work: Workspace) -> Moments:
        """Lend room for the moments of some groups."""
        terms, tail = len(self._scale), (groups, LANES)
        return Moments(
            work.array("cross", (terms, terms, *tail)),
            work.array("raw", (terms, *tail)),
            work.array("inner", (terms, self.columns, *tail)),
        )

    def _totals(self, batch: Tiles) -> Totals:
        rows, work = self._rows, batch.batch.work
        width, terms = rows.rank + self.columns, len(self._scale)
        sizes = {
            "products": width + width % 2,
            "gram": terms,
            "sums": rows.root.shape[1],
            "coordinates": rows.root.shape[0],
        }
        return Totals(
            *(
                work.array(name, (batch.groups, terms, n, LANES))
                for name, n in sizes.items()
            )
        )

    # The kernels' arguments, which a fused call takes as tuples.

    def _layout(self) -> tuple[Any, ...]:
        rows = self._rows
        sparse = rows.slots, rows.values
        return rows.centre, self._scale, rows.weight, rows.level, *sparse, rows.panels

    def _to_accumulate(self, totals: Totals, work: Workspace) -> tuple[Any, ...]:
        strip = work.array("strip", (len(self._scale), STRIP, LANES))
        return *self._layout(), strip, totals.products, totals.gram, totals.sums

    def _to_fit(self, totals: Totals) -> tuple[Any, ...]:
        return totals.sums, self.effects.share, self._rows.root, totals.coordinates

    def _to_partial_out(
        self, totals: Totals, out: Moments, offset: int
    ) -> tuple[Any, ...]:
        dense = totals.products, totals.gram, self._rows.rank
        return *self._to_fit(totals), *dense, offset, out.cross, out.raw, out.inner

    def add(
        self, batch: Tiles, out: Moments, offset: int, fused: bool = False
    ) -> Totals:
        """Write a batch's moments from group `offset` on."""
        rows, work, totals = self._rows, batch.batch.work, self._totals(batch)
        head, summing = totals.sums.shape[:2], self._to_accumulate(totals, work)
        further = work.zeros("further", (*head, rows.further_levels, LANES))
        if fused:
            for start, run in _fused(batch):
                run(((start, *summing), None, None))
        else:
            standard = rows.centre, self._scale, rows.weight
            for start, tile in self._tiles(batch):
                kernels.accumulate(0, tile, start, *summing)
                if rows.further is not None:
                    kernels.add_by_level(tile, start, *standard, rows.further, further)
        kernels.partial_out(0, batch.groups, *self._to_partial_out(totals, out, offset))
        if rows.further is not None:
            by_level = _by_level(totals.sums), _by_level(further)
            totals.further = self.effects.coordinates(*by_level)
            parts = totals.further.reshape(-1, *head, LANES)
            out.cross[:, :, offset : offset + batch.groups] -= np.einsum(
                "cgjl,cgkl->jkgl", parts, parts
            )
        return totals

    def add_with_meat(
        self, batch: Tiles, out: Moments, outcomes: np.ndarray
    ) -> np.ndarray:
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
        squares = outcomes, out.cross, out.inner, meat
        for start, run in _fused(batch):
            run((summing, fit, ((start, *residual), (start, *squares))))
        return meat

    def residuals(
        self, batch: Tiles, totals: Totals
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

    def moments(self, draws: Draws) -> Moments:
        """Compute the moments of some replicates; they are valid until the next call."""
        if self.additive is not None and draws.tilt is None:
            return self.additive.moments(draws)
        out, fused = self.empty(-(-draws.size // LANES), draws.work), self.fuses(draws)
        for batch in self.batches(draws, fused):
            self.add(batch, out, batch.offset, fused)
        return flatten(out, draws.size)

    def solve(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Give z = L^-1 A and L. A replicate in span(X), or that overflows, gives NaN."""
        floor = 1e-11 * moments.raw + self.floor
        with np.errstate(over="ignore", invalid="ignore"):
            return whiten(moments.cross, moments.inner, floor)

    def fits(self, draws: Draws) -> Fits:
        """Fit some replicates."""
        return Fits.of(*self.solve(self.moments(draws)), self.nuisance)


def _fused(batch: Tiles) -> Iterator[tuple[int, Callable[[Any], None]]]:
    """Pass over the tiles: each one's first row, and a call that awaits its steps."""
    for start, length, (kernel, draw) in batch.calls():
        tile = batch.batch.work.array("draws", (1, 1, length, LANES))
        yield start, partial(FUSED[kernel], batch.groups, tile, draw)


def _by_level(sums: np.ndarray) -> np.ndarray:
    """Rearrange ``[group, term, level, lane]`` as ``[level, rest]``."""
    return np.moveaxis(sums, 2, 0).reshape(sums.shape[2], -1)


def _by_group(by_level: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `_by_level`."""
    return np.ascontiguousarray(
        np.moveaxis(by_level.reshape(-1, *shape[:2], LANES), 0, 2)
    )

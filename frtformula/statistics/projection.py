"""The hot loop: each replicate's sums against [Q R]."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels import least_squares as kernels
from ..kernels.fused import FUSED
from ..kernels.lanes import LANES
from ..kernels.least_squares import PANEL, STRIP
from ..kernels.workspace import Workspace
from ..sampling.replicates import Replicates, Tiles
from .base import Draws
from .regression import Regression


@dataclass
class Moments:
    """By replicate (the last axis): C = W'MW, the diagonal of W'W, and A = W'R."""

    cross: np.ndarray
    raw: np.ndarray
    inner: np.ndarray


def whiten(
    cross: np.ndarray, inner: np.ndarray, floor: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Factor C = LL' along the last axes; give L^-1 A and L.

    Only the lower triangle of C is read. A pivot at or under `floor` gives NaN.
    """
    terms = len(cross)
    floors = np.broadcast_to(floor, cross.shape[1:])
    factor, z = np.zeros_like(cross), np.empty_like(inner)
    for j in range(terms):
        column, rest = cross[j:, j], inner[j]
        for k in range(j):
            column = column - factor[j:, k] * factor[j, k]
            rest = rest - factor[j, k] * z[k]
        pivot = np.sqrt(np.where(column[0] > floors[j], column[0], np.nan))
        factor[j + 1 :, j], factor[j, j] = column[1:] / pivot, pivot
        np.divide(rest, pivot, out=z[j])
    return z, factor


def mix(matrix: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """Multiply a tile's columns by `matrix`. An infinite term makes NaN, quietly."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.tensordot(matrix.T, tile, 1)


def log_determinant(factor: np.ndarray) -> np.ndarray:
    """Give log |LL'| by replicate."""
    return 2 * np.log(np.einsum("jj...->j...", factor)).sum(axis=0)


class Projection:
    """Multiplies replicates by the covariates' basis and the columns `r`.

    The treatment's columns are first made standard, by the matrix `standard`: the
    observed ones then have residuals of length 1.

    Parameters
    ----------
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
        span, order, units = fit.x.span, replicates.order, replicates.unit_of_sorted
        self.replicates, self.columns, self.rank = (
            replicates,
            r.shape[1],
            len(span.kept),
        )
        self.floor = fit.w_delta**2
        rows = slice(None) if order is None else order
        lengths = np.hypot.reduce(fit.triangle, axis=0)
        # Near-collinear columns (a dose and its square) would square their condition.
        self._mixes = bool((np.diag(fit.triangle) < 0.03 * lengths).any())
        self.standard = fit.inverse if self._mixes else np.diag(1 / lengths)
        self.scale = np.ones(fit.terms) if self._mixes else 1 / lengths
        self.share = 1.0 / span.groups.sizes()
        level = span.groups.codes[rows]
        reduces = False
        if units is not None and replicates.by_unit and not by_row:
            reduces = not ((np.diff(units) == 0) & (np.diff(level) != 0)).any()
        self._by_unit = reduces or (units is None and replicates.by_unit)
        # Anything in span(X) may be taken from w, and c cancels unless something is.
        centre = (fit.w - fit.u @ fit.triangle)[rows]
        self.weight, count = None, replicates.sampler.units if reduces else fit.nobs
        if units is not None and reduces:
            self.weight = np.bincount(units, minlength=count).astype(float)
            level = level[
                np.minimum(np.searchsorted(units, np.arange(count)), fit.nobs - 1)
            ]
            centre = span.groups.means(fit.w)[level]
        self.centre = np.ascontiguousarray(
            (centre @ self.standard if self._mixes else centre).T
        )
        self.level = level.astype(np.intp) if span.groups.count > 1 else None
        self.panels = np.zeros((-(-(self.rank + self.columns) // PANEL), count, PANEL))
        for j, column in enumerate([*span.basis.T, *r.T]):
            if units is not None and reduces:
                self.panels[j // PANEL, :, j % PANEL] = np.bincount(
                    units, column[rows], count
                )
            else:
                self.panels[j // PANEL, :, j % PANEL] = column[rows]

    def batches(self, draws: Draws, fused: bool = False) -> Iterator[Tiles]:
        """Pass over the batches, which are small enough to hold sums by level."""
        return draws.batches(self.replicates, len(self.share), fused)

    def tiles(self, batch: Tiles) -> Iterator[tuple[int, np.ndarray]]:
        """Pass over a batch in the order of `panels`."""
        for start, tile in batch.units() if self._by_unit else batch.rows():
            yield start, mix(self.standard, tile) if self._mixes else tile

    def empty(self, groups: int, work: Workspace) -> Moments:
        """Lend room for the moments of some groups."""
        terms, tail = len(self.scale), (groups, LANES)
        return Moments(
            work.array("cross", (terms, terms, *tail)),
            work.array("raw", (terms, *tail)),
            work.array("inner", (terms, self.columns, *tail)),
        )

    def add(
        self, batch: Tiles, out: Moments, offset: int, fused: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Write a batch's moments from group `offset` on; give its products and sums."""
        work, head = batch.batch.work, (batch.groups, len(self.scale))
        width = self.rank + self.columns
        products = work.array("products", (*head, width + width % 2, LANES))
        gram = work.array("gram", (*head, head[1], LANES))
        sums = work.array("sums", (*head, len(self.share), LANES))
        strip = work.array("strip", (head[1], STRIP, LANES))
        shared = self.centre, self.scale, self.weight, self.level, self.panels, strip
        if fused:
            for start, rows, (kernel, draw) in batch.calls():
                tile = work.array("draws", (1, 1, rows, LANES))
                FUSED[kernel](
                    batch.groups, tile, draw, (start, *shared, products, gram, sums)
                )
        else:
            for start, tile in self.tiles(batch):
                kernels.accumulate(0, tile, start, *shared, products, gram, sums)
        kernels.partial_out(
            products,
            gram,
            sums,
            self.share,
            self.rank,
            offset,
            out.cross,
            out.raw,
            out.inner,
        )
        return products, sums

    def moments(self, draws: Draws) -> Moments:
        """Compute the moments of some replicates; they are valid until the next call."""
        out = self.empty(-(-draws.size // LANES), draws.work)
        fused = self._by_unit and self.replicates.fuses(draws.tilt)
        for batch in self.batches(draws, fused):
            self.add(batch, out, batch.offset, fused)
        return flatten(out, draws.size)

    def solve(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Give z = L^-1 A and L. A replicate in span(X), or that overflows, gives NaN."""
        floor = 1e-11 * moments.raw + self.floor
        with np.errstate(over="ignore", invalid="ignore"):
            return whiten(moments.cross, moments.inner, floor)

    def fits(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Give z and L for some replicates."""
        return self.solve(self.moments(draws))


def flatten(moments: Moments, size: int) -> Moments:
    """Merge the axes of groups and lanes into one of `size` replicates."""
    arrays = moments.cross, moments.raw, moments.inner
    return Moments(*(a.reshape(*a.shape[:-2], -1)[..., :size] for a in arrays))

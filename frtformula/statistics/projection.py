"""The hot loop: each replicate's sums against [Q R]."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import least_squares as kernels
from ..kernels.fused import FUSED
from ..kernels.lanes import LANES
from ..kernels.least_squares import STRIP
from ..kernels.workspace import Workspace
from ..sampling.replicates import Replicates, Tiles
from ..sampling.sampler import Summed
from .additive import Additive
from .base import Draws
from .regression import Regression
from .rows import Rows
from .summed import SummedMoments

# Sums cannot tell a share of unexplained variance this small from a perfect fit.
PERFECT = 1e-13


@dataclass
class Moments:
    """By replicate (the last axis): C = W'MW, the diagonal of W'W, and A = W'R."""

    cross: np.ndarray
    raw: np.ndarray
    inner: np.ndarray


@dataclass
class Fits:
    """Least-squares fits by replicate (the last axis), in standard units.

    `z` is by tested term and outcome, and its squares add up to the share that those
    explain; `rest` is the share that no term explains; `factor` is the Cholesky factor
    of C, given any nuisance terms.
    """

    z: np.ndarray
    rest: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, factor: np.ndarray, nuisance: int = 0) -> Fits:
        """Find what is left unexplained. The first `nuisance` terms are not tested."""
        rest = 1 - (z[0] ** 2 if len(z) == 1 else (z**2).sum(axis=0))
        rest[rest < PERFECT] = 0
        return cls(z[nuisance:], rest, factor[nuisance:, nuisance:])

    def t(self, df: int) -> np.ndarray:
        """Give the t statistic, or with several terms the root of q times F."""
        return correlation(self.z) * np.sqrt(df / self.rest)

    def slopes(self) -> np.ndarray:
        """Give the coefficients, by back-substitution: b = L'^-1 z."""
        slopes = self.z.copy()
        for j in reversed(range(len(slopes))):
            slopes[j] /= self.factor[j, j]
            slopes[:j] -= self.factor[j, :j, None] * slopes[j]
        return slopes


def correlation(z: np.ndarray) -> np.ndarray:
    """Give the partial correlation: signed for one term, and multiple for several."""
    return z[0] if len(z) == 1 else np.sqrt((z**2).sum(axis=0))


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


@dataclass
class Totals:
    """A batch's sums ``[group, term, ..., lane]``: against [Q R], and by level."""

    products: np.ndarray
    sums: np.ndarray
    coordinates: np.ndarray | None = None  # On the further factors: [coordinate, rest].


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
        self.columns, self.rank, self.floor = (
            r.shape[1],
            len(fit.x.span.kept),
            fit.w_delta**2,
        )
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
            self.additive = Additive.of(fit, replicates, r, standard)
        if self.additive is None:
            _ = self._rows  # Now, so that threads do not each make their own.

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of(self._fit, self.replicates, self._r, self._mixer, self._by_row)

    def batches(self, draws: Draws, fused: bool = False) -> Iterator[Tiles]:
        """Pass over the batches, which are small enough to hold sums by level."""
        return draws.batches(self.replicates, len(self.effects.share), fused)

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

    def add(
        self, batch: Tiles, out: Moments, offset: int, fused: bool = False
    ) -> Totals:
        """Write a batch's moments from group `offset` on."""
        work, head = batch.batch.work, (batch.groups, len(self._scale))
        rows = self._rows
        width, share = self.rank + self.columns, self.effects.share
        products = work.array("products", (*head, width + width % 2, LANES))
        gram = work.array("gram", (*head, head[1], LANES))
        sums = work.array("sums", (*head, len(share), LANES))
        further = work.zeros("further", (*head, rows.further_levels, LANES))
        strip = work.array("strip", (head[1], STRIP, LANES))
        standard = rows.centre, self._scale, rows.weight
        rest = rows.level, rows.panels, strip, products, gram, sums
        if fused:
            for start, length, (kernel, draw) in batch.calls():
                tile = work.array("draws", (1, 1, length, LANES))
                FUSED[kernel](batch.groups, tile, draw, (start, *standard, *rest))
        else:
            for start, tile in self._tiles(batch):
                kernels.accumulate(0, tile, start, *standard, *rest)
                if rows.further is not None:
                    kernels.add_by_level(tile, start, *standard, rows.further, further)
        kernels.partial_out(
            products,
            gram,
            sums,
            share,
            self.rank,
            offset,
            out.cross,
            out.raw,
            out.inner,
        )
        if rows.further is None:
            return Totals(products, sums)
        coordinates = self.effects.coordinates(_by_level(sums), _by_level(further))
        parts = coordinates.reshape(-1, *head, LANES)
        out.cross[:, :, offset : offset + batch.groups] -= np.einsum(
            "cgjl,cgkl->jkgl", parts, parts
        )
        return Totals(products, sums, coordinates)

    def residuals(
        self, batch: Tiles, totals: Totals
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Pass over a batch again, giving its residuals on X, scaled as `r` is."""
        rows = self._rows
        means, effects = totals.sums * self.effects.share[:, None], None
        if totals.coordinates is not None:
            solved = self.effects.root @ totals.coordinates
            means -= _by_group(self.effects.centres @ solved, means.shape)
            effects = _by_group(solved, means.shape)
        for start, tile in self._tiles(batch):
            out = batch.batch.work.array("residuals", tile.shape)
            layout = rows.centre, self._scale, rows.weight, rows.level, rows.further
            fit = rows.panels, self.rank, totals.products, means, effects
            kernels.residualise(tile, start, *layout, *fit, out)
            if rows.weight is not None:
                out *= rows.weight[start : start + tile.shape[2], None] ** -0.5
            yield start, out

    def moments(self, draws: Draws) -> Moments:
        """Compute the moments of some replicates; they are valid until the next call."""
        if self.additive is not None and draws.tilt is None:
            return Moments(*self.additive.moments(draws))
        rows = self._rows
        out = self.empty(-(-draws.size // LANES), draws.work)
        fused = (
            rows.by_unit and rows.further is None and self.replicates.fuses(draws.tilt)
        )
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


def _by_level(sums: np.ndarray) -> np.ndarray:
    """Rearrange ``[group, term, level, lane]`` as ``[level, rest]``."""
    return np.moveaxis(sums, 2, 0).reshape(sums.shape[2], -1)


def _by_group(by_level: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `_by_level`."""
    return np.ascontiguousarray(
        np.moveaxis(by_level.reshape(-1, *shape[:2], LANES), 0, 2)
    )


def flatten(moments: Moments, size: int) -> Moments:
    """Merge the axes of groups and lanes into one of `size` replicates."""
    arrays = moments.cross, moments.raw, moments.inner
    return Moments(*(a.reshape(*a.shape[:-2], -1)[..., :size] for a in arrays))

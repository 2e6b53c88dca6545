"""The hot loop: each replicate's sums against [Q R], for rows in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..kernels import least_squares as kernels
from ..kernels.fused import FUSED
from ..kernels.lanes import LANES
from ..kernels.least_squares import STRIP
from ..kernels.workspace import Workspace
from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates, Tiles
from .additive import additive_sums
from .fits import Moments, flatten
from .layout import RowLayout
from .projection import Projection


def mix(matrix: np.ndarray, tile: np.ndarray) -> np.ndarray:
    """Multiply a tile's columns by `matrix`. An infinite term makes NaN, quietly."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.tensordot(matrix.T, tile, 1)


@dataclass
class BatchSums:
    """A batch's sums ``[group, term, ..., lane]``, named as in `kernels.least_squares`."""

    products: np.ndarray
    gram: np.ndarray
    sums: np.ndarray
    coordinates: np.ndarray
    further: np.ndarray | None = None  # The further factors': [coordinate, rest].


class RowProjection(Projection):
    """Multiplies replicates by rows in memory.

    `by_row` keeps to rows even where sums over clusters would do. Batches of bits take a
    `memory_share` of what they usually may.
    """

    def __init__(
        self,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        by_row: bool = False,
        memory_share: float = 1.0,
    ) -> None:
        super().__init__(fit, replicates, r)
        self.effects, self._by_row = self._fit.x.span.effects, by_row
        if not by_row:
            self.additive = additive_sums(
                self._fit, replicates, r, self._standard, memory_share
            )
        if self.additive is None:
            _ = self._rows  # Now, so that threads do not each make their own.

    @cached_property
    def _rows(self) -> RowLayout:
        return RowLayout.of(
            self._fit, self.replicates, self._r, self._mixer, self._by_row
        )

    def batches(self, draws: Draws, fused: bool = False) -> Iterator[Tiles]:
        """Pass over the batches, which are small enough to hold sums by level."""
        return self.replicates.batches(draws, self._rows.root.shape[1], fused)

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

    def _totals(self, batch: Tiles) -> BatchSums:
        rows, work = self._rows, batch.batch.work
        width, terms = rows.rank + self.columns, len(self._scale)
        sizes = {
            "products": width + width % 2,
            "gram": terms,
            "sums": rows.root.shape[1],
            "coordinates": rows.root.shape[0],
        }
        return BatchSums(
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

    def _to_accumulate(self, totals: BatchSums, work: Workspace) -> tuple[Any, ...]:
        strip = work.array("strip", (len(self._scale), STRIP, LANES))
        return *self._layout(), strip, totals.products, totals.gram, totals.sums

    def _to_fit(self, totals: BatchSums) -> tuple[Any, ...]:
        return totals.sums, self.effects.share, self._rows.root, totals.coordinates

    def _to_partial_out(
        self, totals: BatchSums, out: Moments, offset: int
    ) -> tuple[Any, ...]:
        dense = totals.products, totals.gram, self._rows.rank
        return *self._to_fit(totals), *dense, offset, out.cross, out.raw, out.inner

    def add(
        self, batch: Tiles, out: Moments, offset: int, fused: bool = False
    ) -> BatchSums:
        """Write a batch's moments from group `offset` on."""
        rows, work, totals = self._rows, batch.batch.work, self._totals(batch)
        head, summing = totals.sums.shape[:2], self._to_accumulate(totals, work)
        further = work.zeros("further", (*head, rows.further_levels, LANES))
        if fused:
            for start, run in fused_calls(batch):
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

    def _plain_moments(self, draws: Draws) -> Moments:
        rows, parts = self._rows, []
        columns = np.hstack([np.ones((rows.panels.shape[1], 1)), *rows.panels])
        columns = columns[:, : 1 + rows.rank + self.columns].copy()
        for batch in self.batches(draws):
            parts.append(np.zeros((columns.shape[1] + 1, batch.groups, LANES)))
            for start, (tile,) in self._tiles(batch):
                standard = rows.centre[0, start:], self._scale[0]
                kernels.plain_sums(tile, *standard, columns[start:], parts[-1])
        raw, total, *products = flatten(np.concatenate(parts, axis=1), draws.size)
        with np.errstate(invalid="ignore", over="ignore"):
            cross = (
                raw
                - total**2 / self._fit.nobs
                - sum(own**2 for own in products[: rows.rank])
            )
        return Moments(cross[None, None], raw[None], np.array([products[rows.rank :]]))

    def moments(self, draws: Draws) -> Moments:
        if self.additive is not None and draws.tilt is None:
            return self.additive.moments(draws)
        if self.replicates.is_brief and draws.tilt is None and self._rows.is_plain:
            return self._plain_moments(draws)
        out, fused = self.empty(-(-draws.size // LANES), draws.work), self.fuses(draws)
        for batch in self.batches(draws, fused):
            self.add(batch, out, batch.offset, fused)
        return Moments(*(flatten(array, draws.size) for array in out))


def fused_calls(batch: Tiles) -> Iterator[tuple[int, Callable[[Any], None]]]:
    """Pass over the tiles: each one's first row, and a call that awaits its steps."""
    for start, length, (kernel, draw) in batch.calls():
        tile = batch.batch.work.array("draws", (1, 1, length, LANES))
        yield start, partial(FUSED[kernel], batch.groups, tile, draw)


def _by_level(sums: np.ndarray) -> np.ndarray:
    """Rearrange ``[group, term, level, lane]`` as ``[level, rest]``."""
    return np.moveaxis(sums, 2, 0).reshape(sums.shape[2], -1)

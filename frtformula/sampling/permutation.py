"""Permutations within blocks: drawn, tilted or listed."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from ..formula.variable import Variable
from ..kernels import permutations
from ..kernels.bits import unpack
from ..kernels.lanes import LANES
from ..linear.groups import Groups, by_unit
from ..streams import Stream
from .batch import Batch, Tilt
from .bits import FixedCountBits
from .equal_units import Cells, FixedCountCells
from .sampler import Enumeration, KernelCall, Sampler, from_tile, run, to_tile
from .support import Direction, arm_directions, joint_directions

# Selection sampling makes a pass per code; past this many, a shuffle is faster.
_FEW_CODES = 8
# Codes are drawn as bits if blocks average this size, times the square of the number of planes.
# In smaller ones, fixing the counts would cost more than it saves.
_LARGE_BLOCK, _MOST_PLANES = 48, 23


class Permutation(Sampler):
    """Rearranges the observed codes of the units within each block."""

    sorts_to_tilt = True
    bounds: np.ndarray

    def __init__(
        self,
        variables: Sequence[Variable],
        support: np.ndarray,
        codes: np.ndarray,
        blocks: np.ndarray,
        clusters: Groups | None,
    ) -> None:
        self.support, self.codes = support, codes
        self._variables, self._blocks, self._clusters = variables, blocks, clusters
        block = by_unit(blocks, clusters)
        self.units = len(block)
        self.unit_of_row = None if clusters is None else clusters.codes
        if (np.diff(block) < 0).any():
            place = np.argsort(np.argsort(block, kind="stable"))
            self.unit_of_row = place if clusters is None else place[clusters.codes]
        # Sorted within blocks, the pool does not depend on the observed arrangement.
        cells, counts = _cells(
            block.astype(np.int64) * len(support) + by_unit(codes, clusters)
        )
        self.pool = np.repeat(cells % len(support), counts).astype(np.int32)
        self._cells = np.append(0, np.cumsum(counts))
        self.bounds = self._cells[_runs(cells // len(support))]
        planes, count = len(support) - 1, len(self.bounds) - 1
        if (
            0 < planes <= _MOST_PLANES
            and self.units >= _LARGE_BLOCK * planes**2 * count
        ):
            self.bits = FixedCountBits(self.bounds, self._counts_by_block()[1:])
        elif len(support) > _FEW_CODES:
            self.whole = True
        else:
            starts, sizes = self.bounds[:-1], np.diff(self.bounds)
            self._places = np.repeat(self.bounds[1:], sizes) - np.arange(self.units)
            self._starts = np.full(self.units, -1)
            self._starts[starts] = np.arange(len(starts))
            above = self.pool[:, None] > np.arange(len(support) - 1)
            self._totals = np.add.reduceat(above, starts, dtype=np.uint64)

    def _counts_by_block(self) -> np.ndarray:
        """Give ``[code, block]``."""
        assert self.support is not None
        counts = np.zeros((len(self.support), len(self.bounds) - 1), np.int64)
        block = np.searchsorted(self.bounds, self._cells[1:]) - 1
        counts[self.pool[self._cells[:-1]], block] = np.diff(self._cells)
        return counts

    def in_cells(self, key: np.ndarray) -> Sampler:
        block = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        if self.bits is None or (cells := Cells.find(key, block)) is None:
            return self
        other = copy.copy(self)
        other.bits = FixedCountCells(cells, self.bounds, self._counts_by_block()[1:])
        return other

    @property
    def fixed_units(self) -> int:
        """The number of units in blocks that have only one arrangement."""
        constant = self.pool[self.bounds[:-1]] == self.pool[self.bounds[1:] - 1]
        return int(np.diff(self.bounds)[constant].sum())

    def keeps_counts(self, level: np.ndarray) -> bool:
        return bool(np.isin(np.flatnonzero(np.diff(level)) + 1, self.bounds).all())

    def shuffling_values(self, values: np.ndarray) -> Sampler | None:
        if not self.whole:
            return None
        other = copy.copy(self)
        other._pool_values = values[self.pool]
        return other

    def fuses(self, tilt: Tilt | None) -> bool:
        return tilt is None

    def call(self, batch: Batch, start: int, stop: int) -> KernelCall:
        if self.bits is not None:
            return unpack, (start, self.bits.planes(batch))
        if self.whole:
            return permutations.transpose, (start, self._shuffled(batch))
        shape = (batch.groups, self._totals.shape[1], LANES)
        place = batch.key, int(Stream.NOISE), batch.first, start
        layout = self._places[start:stop], self._starts[start:stop], self._totals
        wanted = batch.work.array("wanted", shape, np.uint64)
        return permutations.select, (*place, *layout, wanted, batch.words(stop - start))

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        stop = start + out.shape[2]
        if self.fuses(batch.tilt):
            run(self.call(batch, start, stop), out[0])
            return
        if start == 0:
            batch.memo[self] = self._tilted(batch)
        out[0] = batch.memo[self][:, start:stop]

    @cached_property
    def _pool_values(self) -> np.ndarray:
        return self.pool * 1.0

    def _shuffled(self, batch: Batch) -> np.ndarray:
        """Give ``[replicate, unit]``, shuffling on first use."""
        if "shuffled" not in batch.memo:
            out = batch.work.array("shuffled", (batch.groups * LANES, self.units))
            place = batch.key, int(Stream.SHUFFLE), batch.first
            words = batch.words(min(-(-self.units // LANES), 128))
            permutations.shuffle(
                *place, self._pool_values, self.bounds, words, words.ravel(), out
            )
            batch.memo["shuffled"] = out
        return batch.memo["shuffled"]

    @cached_property
    def _scores(self) -> list[tuple[np.ndarray, float]]:
        """By direction: the score of each code, and the multiplier."""
        example = np.unique(self.codes, return_index=True)[1]
        return [
            (d.score[example], d.multiplier) for d in self.directions(self._variables)
        ]

    def _tilted(self, batch: Batch) -> np.ndarray:
        """Give the highest scores in each block to the units with the highest latent."""
        assert batch.tilt is not None and self.support is not None
        block = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        score, multiplier = self._scores[batch.tilt.direction]
        tilted = replace(batch, tilt=replace(batch.tilt, multiplier=multiplier))
        latent = from_tile(tilted.latents(Stream.SECOND_NOISE, 0, self.units))
        latent += block * (2 * np.abs(latent).max() + 1)
        permuted = self.pool[None]
        if not (np.diff(score) > 0).all():
            # Codes with the same score go in random order.
            rank = np.unique(score, return_inverse=True)[1]
            permuted = self._shuffled(batch).astype(np.int32)
            order = np.argsort(block * len(score) + rank[permuted], kind="stable")
            permuted = np.take_along_axis(permuted, order, axis=1)
        out = np.empty(latent.shape, np.int32)
        np.put_along_axis(out, np.argsort(latent), permuted, axis=1)
        return to_tile(out)

    def enumerated(self, limit: int) -> Enumeration | None:
        sizes, counts = np.diff(self.bounds), np.diff(self._cells)
        if gammaln(sizes + 1).sum() - gammaln(counts + 1).sum() > math.log(limit) + 1:
            return None
        block = np.searchsorted(self.bounds, self._cells[1:]) - 1
        ways = [1] * len(sizes)
        for b, end, count in zip(block, self._cells[1:], counts, strict=True):
            ways[b] *= math.comb(int(end - self.bounds[b]), int(count))
        if math.prod(ways) > limit:
            return None
        return _Arrangements(self, self.pool, self.bounds, self._cells, ways)

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        assert table is not None
        sizes = np.diff(self.bounds)
        means = np.add.reduceat(table[self.pool], self.bounds[:-1]) / sizes[:, None]
        return np.repeat(means, sizes, axis=0)

    def probabilities(self) -> np.ndarray | None:
        assert self.support is not None
        return self.expected(np.eye(len(self.support)))

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        own = [arm_directions(variable) for variable in variables]
        return [direction for direction, _ in joint_directions(own)]

    def between(self, a: int, b: int) -> Sampler:
        assert self.support is not None
        merged = np.where(self.codes == b, a, self.codes)
        blocks = self._blocks.astype(np.int64) * len(self.support) + merged
        return Permutation(
            self._variables, self.support, self.codes, blocks, self._clusters
        )

    def of_pair(self, a: int, b: int) -> Sampler:
        assert self.support is not None
        is_b = 1 * (self.codes == b)
        rows = np.flatnonzero(is_b | (self.codes == a))
        clusters = self._clusters and self._clusters.take(rows)
        pair: Sampler = Permutation(
            (), self.support[[a, b]], is_b[rows], self._blocks[rows], clusters
        )
        unit = np.zeros(len(is_b), np.intp)
        unit[rows] = (
            np.arange(len(rows)) if pair.unit_of_row is None else pair.unit_of_row
        )
        if isinstance(self.bits, FixedCountCells):
            own = rows if self.unit_of_row is None else self.unit_of_row[rows]
            cell, key = self.bits.cells.of_unit[own], np.empty(len(rows), np.intp)
            key[unit[rows]] = np.where(cell < 0, -1 - rows, cell)
            pair = pair.in_cells(key)
        pair.unit_of_row, pair.codes = unit, is_b
        return pair


class _Arrangements(Enumeration):
    """Every distinct arrangement. Block b has ``ways[b]`` of them."""

    def __init__(
        self,
        source: Permutation,
        pool: np.ndarray,
        bounds: np.ndarray,
        cells: np.ndarray,
        ways: list[int],
    ) -> None:
        super().__init__(source, math.prod(ways))
        self._layout = pool, bounds, cells, np.array(ways, np.int64)

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        shape = (batch.groups, self.units, LANES)
        arranged = batch.work.array("arranged", shape, np.int32)
        if start == 0:
            scratch = np.empty_like(self._layout[2])
            permutations.unrank(batch.first, *self._layout, scratch, arranged)
        out[0] = arranged[:, start : start + out.shape[2]]


def _cells(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct values in order, and their counts; without sorting, if they are low."""
    if values.max() > len(values):
        return np.unique(values, return_counts=True)
    counts = np.bincount(values)
    return np.flatnonzero(counts), counts[counts > 0]


def _runs(values: np.ndarray) -> np.ndarray:
    """Find where each run of equal values starts, and the last one ends."""
    return np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])

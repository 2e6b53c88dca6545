"""Units that are equal in all that a statistic sees are drawn as counts.

Such units form a cell. A replicate first draws how many of each cell get each arm, which is
binomial or multivariate hypergeometric. Which ones they are is drawn only if it is asked for.
Whatever the cells, the two steps together follow the design exactly.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..kernels.bits import WORD, rearrange
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..streams import Purpose, key_from
from .batch import Batch
from .bits import BernoulliBits, Bits, FixedCountBits, packed

# A count costs about as much to draw as this many units' bits.
SMALLEST_CELL = 4096
# With a smaller share of the units in cells, too little would be saved.
LEAST_SHARE = 0.4


class CellDraws(NamedTuple):
    """``counts[arm, cell, replicate]``, and the `planes` of the loose units."""

    counts: np.ndarray
    planes: np.ndarray


class Cells:
    """Each unit's cell, or -1 if it is loose: in no cell, and drawn as a bit.

    In a frequency table, a unit is a row that stands for its `copies`. It is then a cell by
    itself, or appears that often among the `loose`.

    Attributes
    ----------
    first, sizes : ndarray
        A unit of each cell, and the cell's size. Cells are numbered in the order of `first`.
    """

    def __init__(self, of_unit: np.ndarray, copies: np.ndarray | None = None) -> None:
        self.of_unit, self.copies = of_unit, copies
        self.loose = np.flatnonzero(of_unit < 0)
        self.first = np.flatnonzero(np.diff(np.maximum.accumulate(of_unit), prepend=-1))
        self.sizes = np.bincount(of_unit + 1, copies)[1:].astype(np.int64)
        if copies is not None:
            self.loose = self.loose.repeat(copies[self.loose])

    @classmethod
    def find(cls, key: np.ndarray, stratum: np.ndarray) -> Self | None:
        """Group the units that share a `key` and a `stratum`, if enough of them do."""
        group = pd.factorize(key)[0]
        if stratum.any():
            group = pd.factorize(group * (stratum.max() + 1) + stratum)[0]
        is_large = np.bincount(group) >= SMALLEST_CELL
        of_unit = np.where(is_large, is_large.cumsum() - 1, -1)[group]
        return cls(of_unit) if np.mean(of_unit >= 0) >= LEAST_SHARE else None

    def split(
        self, columns: np.ndarray, start: int
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """Give one unit's values in each cell, the loose units' own, and their first place.

        ``columns[column, unit - start]`` covers whole cells, and has totals over any copies.
        The answer is None if it varies within a cell.
        """
        stop = start + columns.shape[1]
        if self.copies is not None:
            columns = columns / self.copies[start:stop]
        cell = self.of_unit[start:stop]
        low, high = np.searchsorted(self.first, [start, stop])
        by_cell = np.zeros((len(columns), len(self.sizes)))
        by_cell[:, low:high] = columns[:, self.first[low:high] - start]
        is_in_cell = cell >= 0
        for column, values in zip(columns, by_cell, strict=True):
            gaps = (column - values[cell]) * is_in_cell
            if not gaps.any():
                continue
            if np.abs(gaps).max() > 1e-9 * np.abs(values).max():
                return None
            # Equal rows can come out of a factorisation with different rounding.
            values += np.bincount(cell + 1, gaps, len(values) + 1)[1:] / self.sizes
        low, high = np.searchsorted(self.loose, [start, stop])
        return by_cell, columns[:, self.loose[low:high] - start], int(low)

    def observed(self, arm: np.ndarray, arms: int) -> CellDraws:
        """Give the assignment in which each unit has its `arm`, in every lane of one group."""
        counts = np.bincount(
            (self.of_unit + 1) * arms + arm, self.copies, (len(self.sizes) + 1) * arms
        )
        counts = counts.reshape(-1, arms).T[:, 1:, None].repeat(LANES, axis=2)
        return CellDraws(counts, planes_of(arm[self.loose], arms))


def planes_of(arm: np.ndarray, arms: int) -> np.ndarray:
    """Give the planes of one assignment, in every lane of one group."""
    words = packed(arm == np.arange(1, arms)[:, None])
    return words[:, None, :, None].repeat(LANES, axis=3)


class CellBits(Bits):
    """Draws a design by its `cells`."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.units = cells, len(cells.of_unit)
        # NumPy's generator is seeded for each page of replicates, wherever a batch begins.
        self._page = 1024 if len(cells.sizes) <= 32 else 128

    @abstractmethod
    def _counts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw ``[arm, cell, replicate]``."""

    @abstractmethod
    def _loose(self, batch: Batch, counts: np.ndarray) -> np.ndarray:
        """Draw the loose units' planes, given the cells' `counts`."""

    def by_cell(self, batch: Batch) -> CellDraws:
        """Give the batch's counts and loose units, drawing them on first use."""
        if (self, "cells") not in batch.memo:
            size, key = batch.groups * LANES, key_from(batch.key, Purpose.CELL_COUNTS)
            numbers = range(
                batch.first // self._page, -(-(batch.first + size) // self._page)
            )
            pages = [
                self._counts(np.random.default_rng([key, n]), self._page)
                for n in numbers
            ]
            counts = np.concatenate(pages, axis=2)[:, :, batch.first % self._page :][
                ..., :size
            ]
            planes = np.empty((self.arms - 1, batch.groups, 0, LANES), np.uint32)
            if len(self.cells.loose):
                planes = self._loose(batch, counts)
            batch.memo[self, "cells"] = CellDraws(counts, planes)
        return batch.memo[self, "cells"]

    @cached_property
    def _within_cells(self) -> tuple[FixedCountBits, np.ndarray]:
        """A sampler whose blocks are the cells, and each unit's place among all bits."""
        cells = self.cells
        assert cells.copies is None, "A frequency table has no single units."
        place, loose = np.empty(self.units, np.int64), len(cells.loose)
        place[np.argsort(cells.of_unit, kind="stable")] = np.arange(self.units)
        place[cells.of_unit >= 0] += -loose % WORD
        usual = self._counts(np.random.default_rng(0), 128)[1:].mean(axis=2)
        return FixedCountBits(np.append(0, cells.sizes.cumsum()), usual), place

    def _draw(self, batch: Batch) -> np.ndarray:
        (counts, loose), (within, place) = self.by_cell(batch), self._within_cells
        own = replace(
            batch, key=key_from(batch.key, Purpose.WITHIN_CELLS), work=Workspace()
        )
        both = np.concatenate([loose, within.with_counts(own, counts[1:])], axis=2)
        planes = self._room(batch, "cells")
        for source, out in zip(both, planes, strict=True):
            batch.work.check()
            rearrange(source, place, out)
        return planes


class BernoulliCells(CellBits):
    """Coins whose `probability`, given by unit, is the same within each cell."""

    def __init__(self, cells: Cells, probability: np.ndarray) -> None:
        super().__init__(cells)
        self._probability = probability[cells.first, None]
        self._coins = BernoulliBits(probability[cells.loose])

    def _counts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        sizes = self.cells.sizes[:, None]
        treated = rng.binomial(sizes, self._probability, (len(sizes), size))
        return np.array([sizes - treated, treated])

    def _loose(self, batch: Batch, counts: np.ndarray) -> np.ndarray:
        return self._coins.planes(batch)


class FixedCountCells(CellBits):
    """``totals[arm - 1, block]`` units for each arm. No cell crosses the blocks' `bounds`."""

    def __init__(self, cells: Cells, bounds: np.ndarray, totals: np.ndarray) -> None:
        super().__init__(cells)
        self.arms, self._totals = len(totals) + 1, totals
        # For the counts, each block's loose units are one more cell, after the block's own.
        loose, self._starts = (
            np.searchsorted(own, bounds) for own in (cells.loose, cells.first)
        )
        self._sizes = np.insert(cells.sizes, self._starts[1:], np.diff(loose))
        self._bounds = self._starts + np.arange(len(bounds))
        shares = np.diff(loose) / np.add.reduceat(self._sizes, self._bounds[:-1])
        self._bits = FixedCountBits(loose, totals * shares)

    def _counts(self, rng: np.random.Generator, size: int) -> np.ndarray:
        counts = np.empty((self.arms, len(self._sizes), size), np.int64)
        counts[0] = self._sizes[:, None]
        for arm, wanted in enumerate(self._totals, 1):
            counts[arm] = hypergeometric(rng, counts[0], self._bounds, wanted)
            counts[0] -= counts[arm]
        return np.delete(counts, self._bounds[1:] - 1, axis=1)

    def _loose(self, batch: Batch, counts: np.ndarray) -> np.ndarray:
        before = np.pad(counts[1:], ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
        in_cells = np.diff(before[:, self._starts], axis=1)
        return self._bits.with_counts(batch, self._totals[:, :, None] - in_cells)


def hypergeometric(
    rng: np.random.Generator, sizes: np.ndarray, bounds: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Draw ``wanted[block]`` of the ``sizes[cell, replicate]``, without replacement.

    NumPy's sampler takes one cell at a time, and stops at a billion. Otherwise each unit
    tosses a coin to join, and further coins add or remove units until its block has the total.
    No step favours any unit, so all samples of that total are equally likely.
    """
    drawn, is_open = np.zeros_like(sizes), np.arange(sizes.shape[1])
    later = sizes.sum(axis=0) - sizes.cumsum(axis=0)
    if len(wanted) == 1 and max(sizes.max(), later.max()) < 10**9:
        for cell, size in enumerate(sizes):
            drawn[cell] = rng.hypergeometric(size, later[cell], wanted)
            wanted = wanted - drawn[cell]
        return drawn
    block = np.repeat(np.arange(len(wanted)), np.diff(bounds))
    while len(is_open):
        own = drawn[:, is_open]
        gap = wanted[:, None] - np.add.reduceat(own, bounds[:-1])
        pool = np.where(gap[block] > 0, sizes[:, is_open] - own, own)
        share = np.abs(gap) / np.maximum(np.add.reduceat(pool, bounds[:-1]), 1)
        drawn[:, is_open] = own + np.sign(gap)[block] * rng.binomial(pool, share[block])
        is_open = is_open[gap.any(axis=0)]
    return drawn

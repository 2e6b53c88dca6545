"""The sampler of a frequency table, whose rows each stand for many units."""

import numpy as np

from ..support import Feature, Support, check_support
from .batch import Batch
from .equal_units import SMALLEST_CELL, BernoulliCells, CellBits, Cells, FixedCountCells
from .sampler import Sampler

# The most units that are drawn one by one, from the rows with the smallest counts.
_MOST_LOOSE = 2_000_000


class TableSampler(Sampler):
    """Draws counts under the `design` of the table's rows, a permutation or coins.

    ``counts[row]`` is the number of units in each row.
    """

    bits: CellBits
    copies: np.ndarray

    def __init__(self, design: Sampler, counts: np.ndarray, support: Support) -> None:
        assert design.support is not None
        self._design, self._support = design, support
        self.units, self.unit_of_row = design.units, design.unit_of_row
        self.support, self.codes, self.bounds = (
            design.support,
            design.codes,
            design.bounds,
        )
        rows = slice(None) if self.unit_of_row is None else np.argsort(self.unit_of_row)
        self.copies = counts[rows]
        ordered = np.sort(counts)
        fits = ordered.cumsum() <= _MOST_LOOSE
        is_cell = self.copies >= ordered[~fits].min(initial=SMALLEST_CELL)
        cells = Cells(np.where(is_cell, is_cell.cumsum() - 1, -1), self.copies)
        if self.bounds is None:
            self._probabilities = design.probabilities()
            assert self._probabilities is not None
            self.bits = BernoulliCells(cells, self._probabilities[:, 1])
            return
        block = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        totals = np.zeros((len(self.support), len(self.bounds) - 1), np.int64)
        np.add.at(totals, (self.codes[rows], block), self.copies)
        self._probabilities = (totals / totals.sum(axis=0)).T[block]
        self.bits = FixedCountCells(cells, self.bounds, totals[1:])

    def probabilities(self) -> np.ndarray | None:
        return self._probabilities

    def keeps_counts(self, level: np.ndarray) -> bool:
        return self._design.keeps_counts(level)

    def draw(self, key: int, first: int, size: int) -> np.ndarray:
        check_support({Feature.SAMPLE: ()}, [self._support])
        return super().draw(key, first, size)

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        raise NotImplementedError

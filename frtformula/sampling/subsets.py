"""Sums of columns over the units that each replicate puts in an arm."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..kernels import bits as kernels
from ..kernels.bits import PACK, TABLE_ROWS, WORD
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from .batch import Batch, Draws
from .bits import Bits
from .equal_units import CellBits, CellDraws

# Packs of columns that share one pass over the bits.
_PACKS = 8
# Bytes of bits in a batch. It still has enough groups to share each table of subsets.
_BITS, _FEWEST_GROUPS, _MOST_GROUPS = 2**28, 24, 256
# With so few bits a replicate, a range is one batch, or threads would queue for the GIL.
_FEW_BITS = 1024


def subset_sums(
    bits: np.ndarray, columns: np.ndarray, work: Workspace, skipped: int = 0
) -> np.ndarray:
    """Add each of ``columns[column, unit]`` over the set bits: ``[column, replicate]``.

    The columns' units start after `skipped` words.
    """
    groups, words, step = len(bits), -(-columns.shape[1] // WORD), _PACKS * PACK
    scratch = (
        work.array("words side by side", (16, groups, LANES), np.uint32),
        work.array("values", (WORD, PACK)),
        work.array("subsets", (TABLE_ROWS, PACK)),
    )
    out = np.empty((len(columns), groups * LANES))
    for first in range(0, len(columns), step):
        some, own = columns[first : first + step], out[first : first + step]
        totals = work.zeros("totals", (-(-len(some) // PACK), groups * LANES, PACK))
        # A few milliseconds, between checks for Ctrl-C.
        span = 16 * max(1, 2**20 // totals.size)
        for begin in range(0, words, span):
            work.check()
            end = min(begin + span, words)
            kernels.subset_sums(bits, skipped, begin, end, some, *scratch, totals)
        for c in range(min(PACK, len(some))):
            own[c::PACK] = totals[: len(own[c::PACK]), :, c]
    return out


def batches_of(draws: Draws, bits_each: int) -> Iterator[Draws]:
    """Cut a range evenly, if each replicate holds `bits_each` bits."""
    most = int(np.clip(_BITS // (2 * bits_each + 1), _FEWEST_GROUPS, _MOST_GROUPS))
    most *= 8 if 0 < bits_each < _FEW_BITS else 1
    groups = -(-draws.size // LANES)
    step = -(-groups // max(round(groups / most), 1)) * LANES
    for at in range(0, draws.size, step):
        tilt = draws.tilt and replace(draws.tilt, zeta=draws.tilt.zeta[at : at + step])
        size = min(step, draws.size - at)
        yield replace(draws, first=draws.first + at, size=size, tilt=tilt)


@dataclass
class Assignments:
    """A batch of assignments. Each of its two forms is drawn only if it is asked for."""

    work: Workspace
    draw_planes: Callable[[], np.ndarray]
    draw_cells: Callable[[], CellDraws] | None = None

    @classmethod
    def of(cls, bits: Bits, draws: Draws) -> Self:
        """Take untilted replicates from `bits`."""
        batch = Batch(draws.key, draws.first, -(-draws.size // LANES), draws.work)
        cells = partial(bits.by_cell, batch) if isinstance(bits, CellBits) else None
        return cls(draws.work, partial(bits.planes, batch), cells)

    @cached_property
    def planes(self) -> np.ndarray:
        """The bits of all units: ``[arm - 1, group, word, lane]``."""
        return self.draw_planes()

    @cached_property
    def cells(self) -> CellDraws | None:
        """The counts in cells of equal units, if the sampler has such."""
        return self.draw_cells() if self.draw_cells else None


def plane_of(planes: np.ndarray, arm: int) -> np.ndarray:
    """Give one arm's bits. The first arm has the units that are in no other."""
    return planes[arm - 1] if arm else ~np.bitwise_or.reduce(planes)


def _from_word(columns: np.ndarray, start: int) -> tuple[np.ndarray, int]:
    """Pad columns that begin at unit `start`, so that they begin a word; give its number."""
    skipped, gap = divmod(start, WORD)
    padded = np.pad(columns, ((0, 0), (gap, 0))) if gap else columns
    return np.ascontiguousarray(padded), skipped


class SubsetSums:
    """Adds up ``columns[column, unit - start]`` over one arm, as ``[column, replicate]``.

    If `bits` has cells in which the columns are constant, a cell brings its count times its
    value. `held` is the number of units whose bits must then be drawn.
    """

    def __init__(self, columns: np.ndarray, bits: Bits | None, start: int = 0) -> None:
        self._columns, self._start, self._by_cell = columns, start, None
        self.held = start + columns.shape[1]
        if isinstance(bits, CellBits) and (split := bits.cells.split(columns, start)):
            by_cell, loose, first = split
            self._by_cell, self._loose = by_cell, _from_word(loose, first)
            self.held = len(bits.cells.loose)

    @cached_property
    def _by_unit(self) -> tuple[np.ndarray, int]:
        return _from_word(self._columns, self._start)

    def __call__(self, drawn: Assignments, arm: int) -> np.ndarray:
        if self._by_cell is None or drawn.cells is None:
            columns, skipped = self._by_unit
            return subset_sums(
                plane_of(drawn.planes, arm), columns, drawn.work, skipped
            )
        (counts, planes), (columns, skipped) = drawn.cells, self._loose
        sums = self._by_cell @ counts[arm]
        if columns.size:
            sums += subset_sums(plane_of(planes, arm), columns, drawn.work, skipped)
        return sums

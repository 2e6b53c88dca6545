"""Two arms, drawn and added up as bits."""

import numpy as np

from ..kernels import bits as kernels
from ..kernels.bits import PACK, QUICK_DIGITS, TABLE_ROWS, WORD
from ..kernels.lanes import LANES
from ..kernels.random import RUN
from ..kernels.workspace import Workspace
from ..streams import Stream
from .batch import Batch

# Packs of columns that share one pass over the bits.
_PACKS = 8


def _packed(flags: np.ndarray) -> np.ndarray:
    """Pack units into whole words."""
    out = np.zeros(-(-len(flags) // WORD) * 4, np.uint8)
    out[: -(-len(flags) // 8)] = np.packbits(flags, bitorder="little")
    return out.view("<u4").astype(np.uint32, copy=False)


class BernoulliBits:
    """Independent bits, whose probabilities are right to 2**-32."""

    def __init__(self, probability: np.ndarray, model: int = 0) -> None:
        scaled = np.round(probability * 2.0**WORD)
        self._certain = _packed(scaled == 2.0**WORD)
        digits = np.where(scaled < 2.0**WORD, scaled, 0).astype(np.uint32)
        used = int(np.bitwise_or.reduce(digits)) or 1 << WORD - 1
        # Past its last 1, a probability cannot be undercut.
        last = (used & -used).bit_length() - 1
        places = range(WORD - 1, last - 1, -1)
        self._planes = np.column_stack(
            [_packed(digits & np.uint32(1 << k) != 0) for k in places]
        )
        self._stream = int(Stream.COIN_DIGITS) + WORD * model

    def _room(self, batch: Batch) -> np.ndarray:
        shape = (batch.groups, len(self._certain), LANES)
        return batch.work.array(("bits", self._stream), shape, np.uint32)

    def draw(self, batch: Batch) -> np.ndarray:
        """Give the batch's bits, drawing them on first use."""
        if self not in batch.memo:
            batch.memo[self] = self._room(batch)
            self._fill(batch, batch.memo[self])
        return batch.memo[self]

    def planes(self, batch: Batch) -> np.ndarray:
        """Give them as the one plane of ``[arm - 1, group, word, lane]``."""
        return self.draw(batch)[None]

    def _fill(self, batch: Batch, bits: np.ndarray) -> None:
        further = max(self._planes.shape[1] - QUICK_DIGITS, 0)
        more = batch.work.array("further digits", (further, LANES), np.uint32)
        place, words = (batch.key, self._stream, batch.first), batch.words(RUN)
        kernels.bernoulli_bits(*place, self._planes, self._certain, words, more, bits)


class FixedCountBits(BernoulliBits):
    """Bits with exactly `totals` ones in the blocks that start at `bounds`.

    `sizes` counts each block's units that can be drawn, if some are taken.
    """

    def __init__(
        self,
        bounds: np.ndarray,
        totals: np.ndarray,
        sizes: np.ndarray | None = None,
        model: int = 0,
    ) -> None:
        self._bounds, self._totals = bounds.astype(np.int64), totals.astype(np.int64)
        sizes = np.maximum(np.diff(bounds) if sizes is None else sizes, 1e-9)
        share = np.minimum(totals / sizes, 1)
        tolerance = 0.6 * np.sqrt(totals * (1 - share))
        # Each digit of the probability costs a random bit a unit, and each miss a few probes.
        for digits in range(1, WORD):
            rough = np.round(share * 2**digits) / 2**digits
            if (np.abs(rough - share) * sizes).sum() <= tolerance.sum():
                break
        super().__init__(np.repeat(rough, np.diff(bounds)), model)
        self._probes = int(np.clip(8 * tolerance.mean(), 8, RUN))
        self._count_stream = int(Stream.FIXED_COUNTS) + model * len(totals)

    def _fill(self, batch: Batch, bits: np.ndarray) -> None:
        self._fix_counts(batch, bits, self._totals[:, None], None)

    def draw_with_counts(
        self, batch: Batch, totals: np.ndarray, taken: np.ndarray | None
    ) -> np.ndarray:
        """Draw with other ``totals[block, replicate]``, among the units not `taken`."""
        bits = self._room(batch)
        self._fix_counts(batch, bits, np.ascontiguousarray(totals, np.int64), taken)
        return bits

    def _fix_counts(
        self,
        batch: Batch,
        bits: np.ndarray,
        totals: np.ndarray,
        taken: np.ndarray | None,
    ) -> None:
        super()._fill(batch, bits)
        if taken is not None:
            bits &= ~taken
        counts = batch.work.array("counts", (1, LANES), np.uint32)
        place = (batch.key, self._count_stream, batch.first)
        words = batch.words(self._probes)
        kernels.fix_counts(*place, self._bounds, totals, taken, words, counts, bits)


def subset_sums(
    bits: np.ndarray, columns: np.ndarray, out: np.ndarray, work: Workspace
) -> None:
    """Add each of ``columns[column, unit]`` over the set bits: ``out[column, replicate]``."""
    (groups, words, _), step = bits.shape, _PACKS * PACK
    scratch = (
        work.array("words side by side", (16, groups, LANES), np.uint32),
        work.array("values", (WORD, PACK)),
        work.array("subsets", (TABLE_ROWS, PACK)),
    )
    for first in range(0, len(columns), step):
        some, own = columns[first : first + step], out[first : first + step]
        totals = work.zeros("totals", (-(-len(some) // PACK), groups * LANES, PACK))
        # A few milliseconds, between checks for Ctrl-C.
        span = 16 * max(1, 2**20 // totals.size)
        for begin in range(0, words, span):
            work.check()
            kernels.subset_sums(
                bits, begin, min(begin + span, words), some, *scratch, totals
            )
        for c in range(min(PACK, len(some))):
            own[c::PACK] = totals[: len(own[c::PACK]), :, c]

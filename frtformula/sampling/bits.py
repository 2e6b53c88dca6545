"""Two arms, drawn and added up as bits."""

import numpy as np

from ..kernels import bits as kernels
from ..kernels.bits import PACK, STRIP, WORD
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..streams import Stream
from .batch import Batch


def _packed(flags: np.ndarray) -> np.ndarray:
    """Pack units into whole strips of words."""
    out = np.zeros(-(-len(flags) // (WORD * STRIP)) * STRIP * 4, np.uint8)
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
        self._planes = np.array(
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
        undecided = batch.work.array("undecided", (STRIP, LANES), np.uint32)
        place, words = (batch.key, self._stream, batch.first), batch.words(STRIP)
        kernels.bernoulli_bits(
            *place, self._planes, self._certain, words, undecided, bits
        )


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
        self._probes = 4 * int(np.clip(tolerance.mean() / 2, 2, 64))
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
    table = work.array("subsets", (4, 256, PACK))
    values = work.array("values", (WORD, PACK))
    totals = work.array("totals", (out.shape[1], PACK))
    # A few milliseconds, between checks for Ctrl-C.
    step = PACK * max(1, 2**24 // bits.size)
    for first in range(0, len(columns), step):
        work.check()
        some = slice(first, first + step)
        kernels.subset_sums(
            bits,
            columns[some],
            values,
            table,
            table.reshape(-1, PACK),
            totals,
            out[some],
        )

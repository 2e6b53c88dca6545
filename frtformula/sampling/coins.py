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


class Coins:
    """Independent bits, whose chances are right to 2**-32."""

    def __init__(self, chance: np.ndarray, model: int = 0) -> None:
        scaled = np.round(chance * 2.0**WORD)
        self._certain = _packed(scaled == 2.0**WORD)
        digits = np.where(scaled < 2.0**WORD, scaled, 0).astype(np.uint32)
        used = int(np.bitwise_or.reduce(digits)) or 1 << WORD - 1
        last = (
            used & -used
        ).bit_length() - 1  # Past its last 1, a chance cannot be undercut.
        places = range(WORD - 1, last - 1, -1)
        self._planes = np.array(
            [_packed(digits & np.uint32(1 << k) != 0) for k in places]
        )
        self._stream = int(Stream.COIN_DIGITS) + WORD * model

    def draw(self, batch: Batch) -> np.ndarray:
        """Give the batch's bits, drawing them on first use."""
        if self not in batch.memo:
            shape = (batch.groups, len(self._certain), LANES)
            batch.memo[self] = batch.work.array(
                ("bits", self._stream), shape, np.uint32
            )
            self._fill(batch, batch.memo[self])
        return batch.memo[self]

    def _fill(self, batch: Batch, bits: np.ndarray) -> None:
        undecided = batch.work.array("undecided", (STRIP, LANES), np.uint32)
        chances = self._planes, self._certain
        kernels.coins(
            batch.key,
            self._stream,
            batch.first,
            *chances,
            batch.words(STRIP),
            undecided,
            bits,
        )


class MendedCoins(Coins):
    """Bits with exactly `totals` ones in the blocks that start at `bounds`."""

    def __init__(self, bounds: np.ndarray, totals: np.ndarray) -> None:
        self._bounds, self._totals = bounds.astype(np.int64), totals.astype(np.int64)
        sizes = np.diff(bounds)
        share, tolerance = totals / sizes, 0.6 * np.sqrt(totals * (1 - totals / sizes))
        # Each digit of the chance costs a random bit a unit, and each miss a few probes.
        for digits in range(1, WORD):
            rough = np.round(share * 2**digits) / 2**digits
            if (np.abs(rough - share) * sizes).sum() <= tolerance.sum():
                break
        super().__init__(np.repeat(rough, sizes))
        self._probes = 4 * int(np.clip(tolerance.mean() / 2, 2, 64))

    def _fill(self, batch: Batch, bits: np.ndarray) -> None:
        super()._fill(batch, bits)
        counts = batch.work.array("counts", (1, LANES), np.uint32)
        place, words = (
            (batch.key, int(Stream.MENDING), batch.first),
            batch.words(self._probes),
        )
        kernels.mend(*place, self._bounds, self._totals, words, counts, bits)


def subset_sums(
    bits: np.ndarray, columns: np.ndarray, out: np.ndarray, work: Workspace
) -> None:
    """Add each of ``columns[column, unit]`` over the set bits: ``out[column, replicate]``."""
    table = work.array("subsets", (4, 256, PACK))
    values, totals = (
        work.array("values", (WORD, PACK)),
        work.array("totals", (out.shape[1], PACK)),
    )
    step = PACK * max(
        1, 2**24 // bits.size
    )  # A few milliseconds, between checks for Ctrl-C.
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

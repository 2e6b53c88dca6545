"""Arms drawn as bits: a plane ``[group, word, lane]`` for each arm but the first."""

from abc import ABC, abstractmethod

import numpy as np

from ..kernels import bits as kernels
from ..kernels.bits import QUICK_DIGITS, WORD
from ..kernels.lanes import LANES
from ..kernels.random import RUN
from ..streams import Stream
from .batch import Batch

# Bytes of coins that are mended while they are still in the cache.
_CACHED = 2**21


def packed(flags: np.ndarray) -> np.ndarray:
    """Pack the last axis, of units, into whole words."""
    *head, units = flags.shape
    out = np.zeros((*head, -(-units // WORD) * 4), np.uint8)
    out[..., : -(-units // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return out.view("<u4").astype(np.uint32, copy=False)


def unpacked(planes: np.ndarray, units: int) -> np.ndarray:
    """Spread planes out as ``[arm - 1, replicate, unit]``, of 0 and 1."""
    words = np.ascontiguousarray(planes.swapaxes(2, 3), "<u4").view(np.uint8)
    return np.unpackbits(words, -1, units, "little").reshape(len(planes), -1, units)


class Bits(ABC):
    """Draws which of some `arms` each of some `units` gets."""

    units: int
    arms: int = 2

    def planes(self, batch: Batch) -> np.ndarray:
        """Give the batch's ``[arm - 1, group, word, lane]``, drawing it on first use."""
        if self not in batch.memo:
            batch.memo[self] = self._draw(batch)
        return batch.memo[self]

    def fixed_counts(self, start: int, stop: int) -> np.ndarray | None:
        """Count each arm but the first among some units, if every draw has the same counts."""
        return None

    @abstractmethod
    def _draw(self, batch: Batch) -> np.ndarray:
        """Draw the planes, which stay valid until the next batch is drawn."""

    def _room(self, batch: Batch, name: object) -> np.ndarray:
        shape = self.arms - 1, batch.groups, -(-self.units // WORD), LANES
        return batch.work.array(("bits", name), shape, np.uint32)


class BernoulliBits(Bits):
    """Independent bits, whose probabilities are right to 2**-32."""

    def __init__(self, probability: np.ndarray, model: int = 0) -> None:
        self.units, scaled = len(probability), np.round(probability * 2.0**WORD)
        self._certain = packed(scaled == 2.0**WORD)
        digits = np.where(scaled < 2.0**WORD, scaled, 0).astype(np.uint32)
        used = int(np.bitwise_or.reduce(digits)) or 1 << WORD - 1
        # Past its last 1, a probability cannot be undercut.
        last = (used & -used).bit_length() - 1
        places = range(WORD - 1, last - 1, -1)
        self._digits = np.column_stack(
            [packed(digits & np.uint32(1 << k) != 0) for k in places]
        )
        self._stream = int(Stream.COIN_DIGITS) + 2 * model

    def _draw(self, batch: Batch) -> np.ndarray:
        planes = self._room(batch, self._stream)
        self.fill(batch, batch.first, planes[0])
        return planes

    def fill(self, batch: Batch, first: int, bits: np.ndarray) -> None:
        """Write one plane, for the batch's replicates from number `first` on."""
        further = max(self._digits.shape[1] - QUICK_DIGITS, 0)
        more = batch.work.array("further digits", (further, LANES), np.uint32)
        place, words = (batch.key, self._stream, first), batch.words(RUN)
        kernels.bernoulli_bits(*place, self._digits, self._certain, words, more, bits)


class FixedCountBits(Bits):
    """Exactly ``totals[arm - 1, block]`` units for each arm, in blocks that start at `bounds`.

    Each arm in turn tosses coins for the units that are left, and then mends its count.
    """

    def __init__(self, bounds: np.ndarray, totals: np.ndarray) -> None:
        self.units, self.arms = int(bounds[-1]), len(totals) + 1
        self._bounds, self._totals = bounds.astype(np.int64), totals
        sizes = np.diff(bounds)
        left = np.maximum(sizes - totals.cumsum(axis=0) + totals, 1e-9)
        shares = np.minimum(totals / left, 1)
        tolerances = 0.6 * np.sqrt(totals * (1 - shares))
        self._probes = int(np.clip(8 * tolerances.mean(), 8, RUN))
        self._coins = [
            BernoulliBits(np.repeat(_rounded(*own), sizes), arm)
            for arm, own in enumerate(zip(shares, left, tolerances, strict=True))
        ]

    def _draw(self, batch: Batch) -> np.ndarray:
        return self.with_counts(batch, self._totals[:, :, None])

    def fixed_counts(self, start: int, stop: int) -> np.ndarray | None:
        low, high = np.searchsorted(self._bounds, [start, stop])
        is_whole = self._bounds[low] == start and self._bounds[high] == stop
        return self._totals[:, low:high].sum(axis=1) if is_whole else None

    def mend(self, batch: Batch, planes: np.ndarray) -> None:
        """Give coins of two arms, however they were drawn, the design's counts."""
        self._mend(batch, batch.first, 0, self._totals[0][:, None], None, planes[0])

    def _mend(
        self,
        batch: Batch,
        first: int,
        arm: int,
        wanted: np.ndarray,
        taken: np.ndarray | None,
        bits: np.ndarray,
    ) -> None:
        place = batch.key, int(Stream.FIXED_COUNTS) + arm * len(wanted), first
        scratch = (
            batch.words(self._probes),
            batch.work.array("counts", (1, LANES), np.uint32),
        )
        wanted = np.ascontiguousarray(wanted, np.int64)
        kernels.fix_counts(*place, self._bounds, wanted, taken, *scratch, bits)

    def with_counts(self, batch: Batch, totals: np.ndarray) -> np.ndarray:
        """Draw with ``totals[arm - 1, block, replicate]``, which are near the usual ones."""
        planes, work = self._room(batch, "fixed"), batch.work
        step = max(_CACHED // planes[0, 0].nbytes, 1)
        for group in range(0, batch.groups, step):
            work.check()
            first, taken = batch.first + group * LANES, None
            own = totals if totals.shape[2] == 1 else totals[:, :, group * LANES :]
            for arm, bits in enumerate(planes[:, group : group + step]):
                self._coins[arm].fill(batch, first, bits)
                if taken is not None:
                    bits |= taken  # In place, this and the next clear the units that are taken.
                    bits ^= taken
                self._mend(batch, first, arm, own[arm, :, : step * LANES], taken, bits)
                if arm + 1 < len(planes):
                    room = work.array("taken", bits.shape, np.uint32)
                    taken = (
                        bits if taken is None else np.bitwise_or(taken, bits, out=room)
                    )
        return planes


def _rounded(
    shares: np.ndarray, sizes: np.ndarray, tolerances: np.ndarray
) -> np.ndarray:
    """Keep few binary digits. Each costs a random bit a unit, and each miss a few probes."""
    for digits in range(1, WORD):
        rough = np.round(shares * 2**digits) / 2**digits
        if (np.abs(rough - shares) * sizes).sum() <= tolerances.sum():
            break
    return rough

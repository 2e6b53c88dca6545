"""Each partition draws its own units, as bits, from the seed and its place alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Batch
from ..sampling.bits import BernoulliBits, FixedCountBits
from ..streams import Purpose, key_from
from .partition import Partition

# Bytes of bits in a batch.
_BITS = 2**27


@dataclass(frozen=True, eq=False)
class PartitionDraws:
    """Draws `size` replicates, given the units ``counts[partition, block, arm]``."""

    seed: int
    size: int
    counts: np.ndarray

    def totals(self, place: int) -> np.ndarray:
        """Give a partition its ``[arm, replicate, block]`` counts under complete randomization.

        The partitions are halved again and again, and each half takes a hypergeometric share.
        Every partition finds its own way down, and those in one half draw the same share.
        """
        whole = self.counts.sum(axis=0).T
        own = np.repeat(whole[:, None], self.size, axis=1)
        low = 0
        high = len(self.counts)
        while high - low > 1:
            middle = (low + high) // 2
            wanted = np.tile(self.counts[low:middle].sum(axis=(0, 2)), (self.size, 1))
            left, others = np.empty_like(own), own.sum(axis=0)
            for arm in range(len(own) - 1):
                others -= own[arm]
                rng = np.random.default_rng(
                    [key_from(self.seed, Purpose.PARTITION_COUNTS), low, high, arm]
                )
                left[arm] = rng.hypergeometric(own[arm], others, wanted)
                wanted -= left[arm]
            left[-1] = wanted
            own, low, high = (
                (left, low, middle) if place < middle else (own - left, middle, high)
            )
        return own

    def batches(
        self, part: Partition, place: int, most: int = 256
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Give batches of up to `most` groups, with the bits of each arm but the first."""
        arms, work = self.counts.shape[2], Workspace()
        key = key_from(self.seed, Purpose.PARTITION + place)
        groups = -(-self.size // LANES)
        step = int(np.clip(_BITS // (2 * len(part.arm) * (arms - 1)), 1, most))
        batches = (
            Batch(key, g * LANES, min(step, groups - g), work)
            for g in range(0, groups, step)
        )
        if part.propensity is not None:
            coins = BernoulliBits(part.propensity)
            yield from ((batch, coins.planes(batch)) for batch in batches)
            return
        sizes, whole = self.counts[place].sum(axis=1), self.counts.sum(axis=0)
        expected = whole.T * sizes / whole.sum(axis=1)
        bits = FixedCountBits(np.append(0, np.cumsum(sizes)), expected[1:])
        totals = self.totals(place)[1:].swapaxes(1, 2)
        totals = np.pad(totals, ((0, 0), (0, 0), (0, LANES)), mode="edge")
        for batch in batches:
            yield batch, bits.with_counts(batch, totals[:, :, batch.first :])

"""Importance sampling for two arms of many units, drawn and added up as bits.

A permutation is drawn as coins whose counts are then mended. The proposal tilts the coins and
mends them in the same way, so its likelihood ratio is that of the coins alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.bits import WORD, unpack
from ..kernels.lanes import LANES
from ..sampling.batch import Batch, Draws
from ..sampling.bits import BernoulliBits, Bits, FixedCountBits
from ..sampling.sampler import Enumeration, Sampler
from ..sampling.subsets import batches_of, subset_sums
from ..statistics.base import Evaluator
from .importance import Importance
from .proposals import CellDistribution

# In smaller blocks, the mending would undo too much of the tilt.
_LARGE_BLOCK = 10_000


def suits_bits(sampler: Sampler) -> bool:
    """Tell whether the sampler draws two arms, as coins or within large blocks."""
    blocks = 1 if sampler.bounds is None else len(sampler.bounds) - 1
    has_two_arms = sampler.bits is not None and sampler.bits.arms == 2
    return has_two_arms and sampler.units >= _LARGE_BLOCK * blocks


class _GivenBits(Bits):
    given: np.ndarray | None = None

    def __init__(self, units: int) -> None:
        self.units = units

    def _draw(self, batch: Batch) -> np.ndarray:
        assert self.given is not None
        return self.given[:, batch.first // LANES :][:, : batch.groups]


class BitReplay(Enumeration):
    """Replays planes to the statistic."""

    bits: _GivenBits

    def __init__(self, source: Sampler) -> None:
        super().__init__(source, 0, exact=False)
        self.bits, self.whole = _GivenBits(source.units), False

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        if self.bits.given is None:
            return self.source.fill(batch, start, out)
        unpack(0, out[0], start, self.bits.planes(batch))

    def keeps_counts(self, level: np.ndarray) -> bool:
        return self.source.keeps_counts(level)


class TiltedCoins(NamedTuple):
    """A draw's log likelihood ratio is `of_zeros`, plus the `steps` of its treated units."""

    coins: BernoulliBits
    steps: np.ndarray
    of_zeros: float


class BitImportance(Importance[TiltedCoins]):
    """Draws coins, for an evaluator that scores the `replay`."""

    _budget = 4e8

    def __init__(
        self,
        evaluator: Evaluator,
        replay: BitReplay,
        law: CellDistribution,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(evaluator, law, rng)
        self._replay = replay

    @cached_property
    def _design(self) -> FixedCountBits | None:
        if (bounds := self._replay.bounds) is None:
            return None
        totals = np.add.reduceat(self._law.pmf[:, 1], bounds[:-1]).round()
        return FixedCountBits(bounds, totals[None])

    def _proposal(self, pmf: np.ndarray) -> TiltedCoins:
        p, tiny = self._law.pmf[:, 1], 2.0**-WORD
        is_free = (p > 0) & (p < 1)
        q = np.where(
            is_free, (np.round(pmf[:, 1] / tiny) * tiny).clip(tiny, 1 - tiny), p
        )
        zero, one = (
            np.log(np.divide(a, b, out=np.ones(len(p)), where=is_free))
            for a, b in ((1 - p, 1 - q), (p, q))
        )
        return TiltedCoins(BernoulliBits(q), (one - zero)[None], zero.sum())

    def _draw(self, proposal: TiltedCoins, sign: int, size: int) -> np.ndarray:
        (coins, steps, of_zeros), parts, work = proposal, [], self._work
        values, key = self._law.values, int(self._rng.integers(2**63))
        along = (self._r * (values[:, 1] - values[:, 0]))[None]
        for draws in batches_of(Draws(key, 0, size, work), coins.units):
            batch = Batch(key, draws.first, draws.size // LANES, work)
            planes = coins.planes(batch)
            logs = of_zeros + subset_sums(planes[0], steps, work)[0]
            if self._design is not None:
                self._design.mend(batch, planes)
            self._replay.bits.given = planes
            scores = self._evaluator.scores(Draws(0, 0, draws.size, work))[0]
            is_extreme = scores >= self._evaluator.low[0]
            if len(self._signs) == 2:  # The sides must not overlap.
                a = self._r @ values[:, 0] + subset_sums(planes[0], along, work)[0]
                is_extreme &= (a >= 0) == (sign > 0)
            parts.append(np.where(is_extreme, logs, -np.inf))
        return np.concatenate(parts)

"""The arm of each unit in each replicate, as bits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import FRTError
from ..kernels.bits import WORD, pack
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Batch, Draws
from ..sampling.replicates import Replicates

# Bytes of bits in a batch, and its most groups of replicates.
_BITS, _GROUPS = 2**27, 256

# From ``planes[arm - 1, group, word, lane]`` to sums, with the replicates on the last axis.
Adder = Callable[[np.ndarray, Workspace], np.ndarray]


class Arms:
    """Draws a plane of bits for each arm but the first.

    If the columns `w` have two values, the arms are the lower and the higher. Otherwise they
    are the sampler's codes that occur: the treatment's levels, or a panel's histories.

    Attributes
    ----------
    of_row : ndarray
        The observed arm of each row.
    """

    def __init__(self, replicates: Replicates, w: np.ndarray) -> None:
        self.replicates, sampler = replicates, replicates.sampler
        self._of_code: np.ndarray | None = None
        if replicates.draws_two_values(w):
            self.of_row, self._high = (w[:, 0] == w.max()).astype(np.intp), w.max()
            if replicates.table is not None:
                self._of_code = 1 * (replicates.table[:, 0] == self._high)
        elif sampler.support is None:
            raise FRTError(
                "This analysis compares arms, but the assignment draws numbers. Use a design "
                "such as Complete, or a model such as Probit. With several treatments, put "
                "each combination's label in one column, and use Multinomial."
            )
        else:
            codes = sampler.codes[replicates.used]
            occurs = np.bincount(codes, minlength=len(sampler.support)) > 0
            self._of_code = (occurs.cumsum() - 1) * occurs
            self.of_row = self._of_code[codes]
        self.count = int(self.of_row.max()) + 1
        self._is_coded = np.array_equal(self._of_code, range(self.count))  # type: ignore[arg-type]

    @cached_property
    def of_unit(self) -> np.ndarray:
        """The observed arm of each unit. One without rows is put in the first."""
        arms = np.zeros(self.replicates.sampler.units, np.intp)
        arms[self.replicates.unit_of_row] = self.of_row
        return arms

    @cached_property
    def observed(self) -> np.ndarray:
        """The planes of the data's own assignment, in every lane of one group."""
        flags = self.of_unit == np.arange(1, self.count)[:, None]
        flags = np.pad(flags, ((0, 0), (0, -flags.shape[1] % WORD)))
        words = np.packbits(flags, axis=1, bitorder="little").view("<u4")
        return words.astype(np.uint32)[:, None, :, None].repeat(LANES, axis=3)

    def by_arm(self, by_code: np.ndarray) -> np.ndarray:
        """Add up ``by_code[unit, code]`` over the codes of each arm: ``[arm, unit]``."""
        assert self._of_code is not None
        sampler = self.replicates.sampler
        occurs = np.bincount(
            sampler.codes[self.replicates.used], minlength=by_code.shape[1]
        )
        belongs = self._of_code == np.arange(self.count)[:, None]
        return (belongs & (occurs > 0)) @ by_code.T

    def tiles(self, draws: Draws) -> Iterator[tuple[int, int, np.ndarray]]:
        """Give tiles ``[group, unit, lane]`` of arms, each after its first group and unit."""
        for batch in self.replicates.batches(draws):
            tiles = batch.units() if self._of_code is None else batch.draws(batch.step)
            for start, (tile,) in tiles:
                if self._of_code is None:
                    tile = 1.0 * (tile == self._high)
                elif not self._is_coded:
                    tile = (1.0 * self._of_code)[tile.astype(np.intp)]
                yield batch.offset, start, tile

    def _planes(self, draws: Draws) -> np.ndarray:
        sampler, groups = self.replicates.sampler, -(-draws.size // LANES)
        if sampler.bits is not None and self._is_coded and draws.tilt is None:
            return sampler.bits.planes(
                Batch(draws.key, draws.first, groups, draws.work)
            )
        shape = self.count - 1, groups, -(-sampler.units // WORD), LANES
        planes = draws.work.array("planes", shape, np.uint32)
        for group, start, tile in self.tiles(draws):
            pack(tile, start, group, planes)
        return planes

    def add(self, draws: Draws | None, adders: Sequence[Adder]) -> list[np.ndarray]:
        """Give each adder's sums on some replicates, or for None on the observed data."""
        if draws is None:
            return [add(self.observed, Workspace())[..., :1] for add in adders]
        parts = [
            [add(planes, draws.work) for add in adders]
            for planes in map(self._planes, self._batches(draws))
        ]
        return [
            (own[0] if len(own) == 1 else np.concatenate(own, axis=-1))[
                ..., : draws.size
            ]
            for own in zip(*parts, strict=True)
        ]

    def _batches(self, draws: Draws) -> Iterator[Draws]:
        """Cut a range evenly. The more replicates share a table of subset sums, the better."""
        held = 2 * self.replicates.sampler.units * (self.count - 1)
        groups, most = -(-draws.size // LANES), int(np.clip(_BITS // held, 1, _GROUPS))
        step = -(-groups // -(-groups // most)) * LANES
        for at in range(0, draws.size, step):
            tilt = draws.tilt and replace(
                draws.tilt, zeta=draws.tilt.zeta[at : at + step]
            )
            size = min(step, draws.size - at)
            yield replace(draws, first=draws.first + at, size=size, tilt=tilt)

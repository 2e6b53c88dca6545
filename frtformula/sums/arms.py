"""The arm of each unit in each replicate, as bits."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ..errors import FRTError
from ..kernels.bits import WORD, pack
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..sampling.bits import Bits
from ..sampling.equal_units import CellBits, CellDraws, planes_of
from ..sampling.replicates import Replicates
from ..sampling.subsets import Assignments, batches_of, plane_of


class Adder(Protocol):
    """Gives sums, with the replicates on the last axis, from the bits of `held` units."""

    held: int

    def __call__(self, drawn: Assignments) -> np.ndarray: ...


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

    @property
    def bits(self) -> Bits | None:
        """What draws the sampler's codes as bits, if anything does."""
        return self.replicates.sampler.bits

    def fixed_counts(self, start: int, stop: int) -> np.ndarray | None:
        """Count each arm but the first among some units, if that is known to be fixed."""
        return (
            self.bits.fixed_counts(start, stop)
            if self.bits and self._is_coded
            else None
        )

    def _observed(self) -> Assignments:
        """Give the data's own assignment, in every lane of one group."""
        own, cells = (self.of_unit, self.count), None
        if isinstance(self.bits, CellBits):
            cells = partial(self.bits.cells.observed, *own)
        return Assignments(Workspace(), partial(planes_of, *own), cells)

    @cached_property
    def first_rows(self) -> list[int]:
        """A row of each arm."""
        return [int(np.argmax(self.of_row == arm)) for arm in range(self.count)]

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

    def _packed(self, draws: Draws) -> np.ndarray:
        words = -(-self.replicates.sampler.units // WORD)
        shape = self.count - 1, -(-draws.size // LANES), words, LANES
        planes = draws.work.array("planes", shape, np.uint32)
        for group, start, tile in self.tiles(draws):
            pack(tile, start, group, planes)
        return planes

    def _drawn(self, draws: Draws) -> Assignments:
        if self.bits is None or self._of_code is None or draws.tilt is not None:
            return Assignments(draws.work, partial(self._packed, draws))
        by_code = Assignments.of(self.bits, draws)
        if self._is_coded:
            return by_code
        codes = [
            np.flatnonzero(self._of_code == arm).tolist() for arm in range(self.count)
        ]

        def merged(planes: np.ndarray) -> np.ndarray:
            each = ([plane_of(planes, code) for code in own] for own in codes[1:])
            return np.array([np.bitwise_or.reduce(own) for own in each])

        def cells() -> CellDraws:
            assert by_code.cells is not None
            counts, planes = by_code.cells
            by_arm = np.array([counts[own].sum(axis=0) for own in codes])
            return CellDraws(by_arm, merged(planes))

        return Assignments(
            draws.work, lambda: merged(by_code.planes), by_code.draw_cells and cells
        )

    def add(self, draws: Draws | None, adders: Sequence[Adder]) -> list[np.ndarray]:
        """Give each adder's sums on some replicates, or for None on the observed data."""
        if draws is None:
            observed = self._observed()
            return [add(observed)[..., :1] for add in adders]
        held = max(add.held for add in adders)
        held = held if draws.tilt is None else self.replicates.sampler.units
        parts = [
            [add(drawn) for add in adders]
            for drawn in map(self._drawn, batches_of(draws, held * (self.count - 1)))
        ]
        return [
            (own[0] if len(own) == 1 else np.concatenate(own, axis=-1))[
                ..., : draws.size
            ]
            for own in zip(*parts, strict=True)
        ]

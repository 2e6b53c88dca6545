"""The protocol between an assignment and the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..formula.variable import Variable
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from .batch import Batch, Tilt
from .bits import Bits
from .support import Direction

KernelCall = tuple[Callable[..., None], tuple[Any, ...]]


class Sampler(ABC):
    """Draws the treatment of `units` units: rows, or clusters of rows.

    `fill` is required, and so are `support` and `codes` for a treatment with labels.
    Sensitivity analysis needs `fill` to follow the batch's tilt, and pairwise tests need
    `between`; the design declares both. The other methods are shortcuts.

    Attributes
    ----------
    unit_of_row : ndarray or None
        None when unit i is row i.
    width : int
        The number of variables that are drawn.
    support : ndarray or None
        If given, draws are codes, and ``support[code]`` holds the variables' values.
    codes : ndarray
        With a `support`, each row's observed code.
    period : ndarray or None
        Each row's period, if a code stands for a treatment history.
    bounds : ndarray or None
        If each block's count of each code is fixed: its first unit, and then their number.
    copies : ndarray or None
        In a frequency table, how many real units each of these stands for.
    bits : Bits or None
        Draws a few codes as bits, when there is no tilt.
    whole, sorts_to_tilt : bool
        Whether it holds all units of a batch in memory: always, or under a tilt.
    exact : bool
        Whether its replicates are every assignment of the design.
    calls_user : bool
        Whether it runs the user's Python, which may not be thread-safe.
    """

    units: int
    unit_of_row: np.ndarray | None = None
    width: int = 1
    support: np.ndarray | None = None
    codes: np.ndarray
    period: np.ndarray | None = None
    bounds: np.ndarray | None = None
    copies: np.ndarray | None = None
    bits: Bits | None = None
    whole: bool = False
    sorts_to_tilt: bool = False
    exact: bool = False
    calls_user: bool = False

    @abstractmethod
    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        """Write ``out[variable, group, unit - start, lane]``.

        A batch's ranges of units come in order, from 0, and start at multiples of 4.
        """

    def decode(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the variables' values, on a new last axis, when `rows` get `codes`."""
        assert self.support is not None
        return self.support[codes]

    def draw(self, key: int, first: int, size: int) -> np.ndarray:
        """Draw at least `size` replicates of every unit in one tile."""
        batch = Batch(key, first, -(-size // LANES), Workspace())
        out = np.empty((self.width, batch.groups, self.units, LANES))
        self.fill(batch, 0, out)
        return out

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        """List the ways to tilt the draws. The default is toward high values."""
        return [Direction(variables[0].name, variables[0].values)]

    def between(self, a: int, b: int) -> Sampler:
        """Condition on which units have the codes `a` or `b`; redraw only those."""
        raise NotImplementedError

    def of_pair(self, a: int, b: int) -> Sampler:
        """Do the same for a test that sees only those units. It may leave the others out."""
        return self.between(a, b)

    def enumerated(self, limit: int) -> Enumeration | None:
        """List every assignment, if there are at most `limit`."""
        return None

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        """Give each unit's mean of the draw, or of ``table[draw]``, if it is known."""
        return None

    def probabilities(self) -> np.ndarray | None:
        """Give ``[unit, code]``, if the design or the model states them."""
        return None

    def probability_of_zero(self) -> np.ndarray | None:
        """Give each unit's probability of a zero, if a dose has a mass there."""
        return None

    def keeps_counts(self, level: np.ndarray) -> bool:
        """Tell whether every draw has the same count of each code in each unit's `level`."""
        return False

    def shuffling_values(self, values: np.ndarray) -> Sampler | None:
        """Give a sampler of ``values[code]``, for untilted draws, if that is faster."""
        return None

    def in_cells(self, key: np.ndarray) -> Sampler:
        """Give a sampler of the same law that counts the units which share a `key`."""
        return self

    def fuses(self, tilt: Tilt | None) -> bool:
        """Tell whether `call` does all that `fill` does, with parameters by unit alone."""
        return False

    def call(self, batch: Batch, start: int, stop: int) -> KernelCall:
        """Give the kernel that draws some units, and its arguments after `out`."""
        raise NotImplementedError


class Enumeration(Sampler):
    """Replicates that are not random: `size` assignments of `source`, in order."""

    whole = True

    def __init__(self, source: Sampler, size: int, exact: bool = True) -> None:
        self.source, self.size, self.exact = source, size, exact
        self.units, self.unit_of_row = source.units, source.unit_of_row
        self.width = source.width
        self.support = source.support
        self.period, self.bounds = source.period, source.bounds
        if source.support is not None:
            self.codes = source.codes

    def masses(self, first: int, size: int) -> np.ndarray | None:
        """Give the assignments' probabilities, or None if they are equal."""
        return None

    def decode(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.source.decode(codes, rows)

    def expected(self, table: np.ndarray | None) -> np.ndarray | None:
        return self.source.expected(table)

    def probabilities(self) -> np.ndarray | None:
        return self.source.probabilities()


def run(call: KernelCall, out: np.ndarray) -> None:
    """Fill a tile ``[group, unit, lane]``."""
    call[0](0, out, *call[1])


def to_tile(replicates: np.ndarray) -> np.ndarray:
    """Rearrange (replicates, units) as (groups, units, LANES)."""
    return replicates.reshape(-1, LANES, replicates.shape[1]).transpose(0, 2, 1)


def from_tile(tile: np.ndarray) -> np.ndarray:
    """Rearrange (groups, units, LANES) as (replicates, units)."""
    return tile.transpose(0, 2, 1).reshape(-1, tile.shape[1])

"""Each replicate's sums of any columns over the units of each arm."""

import functools
import itertools
from typing import Any

import numpy as np

from ..kernels.bits import PACK
from ..kernels.blocks import block_products
from ..kernels.lanes import LANES
from ..sampling.equal_units import CellBits
from ..sampling.subsets import Assignments, SubsetSums
from ..sampling.support import has_two_values
from .arms import Arms

# Blocks of this size on average are added up one by one, from tables of subsets.
_LARGE_BLOCK = 1024
# With fewer units, or more columns, a search for repeats is not worth its time.
_MANY_UNITS, _FEW_COLUMNS = 4096, 200


def _without_repeats(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Write the columns as a matrix times fewer columns and a last one of ones, if that saves.

    A column of two values is a constant plus a multiple of an indicator. So a binary outcome
    and its square need only one column between them, and a constant needs none.
    """
    if columns.shape[1] < _MANY_UNITS or not PACK < len(columns) <= _FEW_COLUMNS:
        return None
    kept: dict[bytes | int, np.ndarray] = {}
    matrix = np.zeros((len(columns), len(columns) + 1))
    for j, column in enumerate(columns):
        key: bytes | int = j
        own, slope = column, 1.0
        if len(np.unique(column[:: len(column) // 64])) <= 2:
            low, high = sorted([column.min(), column.max()], key=abs)
            if low == high:
                matrix[j, -1] = low
                continue
            if has_two_values(column):
                own, slope, matrix[j, -1] = column == high, high - low, low
                if low and own[0]:
                    own, slope, matrix[j, -1] = ~own, -slope, high
                key = np.packbits(own).tobytes()
        kept.setdefault(key, own)
        matrix[j, [*kept].index(key)] = slope
    if -(-len(kept) // PACK) == -(-len(columns) // PACK):
        return None
    fewer = np.array([*kept.values(), np.ones(columns.shape[1])], float)
    return matrix[:, [*range(len(kept)), -1]], fewer


class ArmSums:
    """Adds up ``columns[column, unit]``, as ``[arm, column, replicate]``.

    The columns may cover only one block, whose first unit is `start`.
    """

    def __init__(self, arms: Arms, columns: np.ndarray, start: int = 0) -> None:
        self._count, self._total = arms.count, columns.sum(axis=1)[:, None]
        self._matrix: np.ndarray | None = None
        self._constants = np.zeros((arms.count - 1, 1, 1))
        if not isinstance(arms.bits, CellBits) and (fewer := _without_repeats(columns)):
            matrix, columns = fewer
            counts = arms.fixed_counts(start, start + columns.shape[1])
            if counts is not None and len(columns) > 1:
                self._constants = counts[:, None, None] * matrix[:, -1:]
                matrix, columns = matrix[:, :-1], columns[:-1]
            self._matrix = matrix
        self._sums = SubsetSums(columns, arms.bits, start)
        self.held = self._sums.held

    def __call__(self, drawn: Assignments) -> np.ndarray:
        others = np.array([self._sums(drawn, arm) for arm in range(1, self._count)])
        if self._matrix is not None:
            others = self._matrix @ others + self._constants
        return np.concatenate([self._total - others.sum(axis=0, keepdims=True), others])


class WeightedArmSums:
    """Does the same, with ``weights[arm, unit]`` on what a unit brings to each arm."""

    def __init__(self, arms: Arms, columns: np.ndarray, weights: np.ndarray) -> None:
        changes = np.flatnonzero(np.diff(weights).any(axis=0)) + 1
        bounds, design = (
            np.r_[0, changes, weights.shape[1]],
            arms.replicates.sampler.bounds,
        )
        is_by_block = (
            design is not None
            and has_large_blocks(arms, design)
            and np.isin(changes, design).all()
        )
        self._blocks: list[ArmSums] = []
        self._arms: list[SubsetSums] = []
        if not len(changes) or is_by_block:
            self._blocks, self._weights = (
                by_block(arms, bounds, columns),
                weights.T[bounds[:-1]],
            )
        else:  # With unequal weights, the total less the other arms could cancel.
            self._arms = [SubsetSums(own * columns, arms.bits) for own in weights]
        self.held = max(own.held for own in self._blocks or self._arms)

    def __call__(self, drawn: Assignments) -> np.ndarray:
        if self._arms:
            return np.array([add(drawn, arm) for arm, add in enumerate(self._arms)])
        pairs = zip(self._blocks, self._weights, strict=True)
        return functools.reduce(
            np.add, (add(drawn) * own[:, None, None] for add, own in pairs)
        )


def has_large_blocks(arms: Arms, bounds: np.ndarray) -> bool:
    """Tell whether the blocks are best added up one by one."""
    return isinstance(arms.bits, CellBits) or bounds[-1] >= _LARGE_BLOCK * (
        len(bounds) - 1
    )


def by_block(arms: Arms, bounds: np.ndarray, columns: np.ndarray) -> list[ArmSums]:
    """Prepare each block's sums by arm."""
    ends = itertools.pairwise(bounds.tolist())
    return [ArmSums(arms, columns[:, low:high], start=low) for low, high in ends]


class BlockProducts:
    """Adds up products of the blocks' sums by arm, as ``[pair of arms, pair, replicate]``.

    The other arguments are those of `kernels.blocks.block_products`, but `columns` is
    ``[column, unit]``.
    """

    def __init__(
        self,
        arms: Arms,
        bounds: np.ndarray,
        columns: np.ndarray,
        pairs: np.ndarray,
        arm_pairs: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._totals = np.add.reduceat(columns.T, bounds[:-1])
        self._count, self._pairs = arms.count, (pairs, arm_pairs, weights)
        self._blocks = []
        if has_large_blocks(arms, bounds):
            self._blocks = by_block(arms, bounds, columns)
        else:
            arrays = bounds.astype(np.int64), columns.T, self._totals, *self._pairs
            self._arguments = [np.ascontiguousarray(array) for array in arrays]
        self.held = max((own.held for own in self._blocks), default=int(bounds[-1]))

    def __call__(self, drawn: Assignments) -> np.ndarray:
        (pairs, arm_pairs, weights), work = self._pairs, drawn.work
        if self._blocks:
            out: Any = 0
            for add, weight in zip(self._blocks, weights, strict=True):
                sums = add(drawn)
                left, right = (sums[arm_pairs[:, k]][:, pairs[:, k]] for k in (0, 1))
                out += weight[:, None, None] * left * right
            return out
        shape = len(arm_pairs), len(pairs)
        out = work.zeros("block products", (drawn.planes.shape[1], *shape, LANES))
        sums = work.array("block sums", (self._count, self._totals.shape[1], LANES))
        block_products(drawn.planes, *self._arguments, sums, out)
        return np.moveaxis(out, 0, 2).copy().reshape(*shape, -1)

"""Each replicate's sums of any columns over the units of each arm."""

import numpy as np

from ..kernels.blocks import block_products
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.bits import subset_sums


class ArmSums:
    """Adds up ``columns[column, unit]``, as ``[arm, column, replicate]``.

    If ``scale[arm, unit]`` is given, it multiplies what a unit brings to each arm.
    """

    def __init__(self, columns: np.ndarray, scale: np.ndarray | None = None) -> None:
        self._factors: np.ndarray | None = None
        if scale is not None and not np.ptp(scale, axis=1).any():
            self._factors, scale = scale[:, :1, None], None
        by_arm = columns[None] if scale is None else scale[:, None] * columns
        self._columns = np.ascontiguousarray(by_arm)
        self._total = columns.sum(axis=1)[:, None]

    def __call__(self, planes: np.ndarray, work: Workspace) -> np.ndarray:
        first, last = self._columns[0], len(self._columns) - 1
        sums = np.empty((len(planes) + 1, len(first), planes.shape[1] * LANES))
        for arm, bits in enumerate(planes, 1):
            subset_sums(bits, self._columns[min(arm, last)], sums[arm], work)
        if last:  # With unequal weights, taking the others from the total could cancel.
            subset_sums(~np.bitwise_or.reduce(planes), first, sums[0], work)
        else:
            np.subtract(self._total, sums[1:].sum(axis=0), out=sums[0])
        return sums if self._factors is None else sums * self._factors


class BlockProducts:
    """Adds up products of the blocks' sums by arm, as ``[pair of arms, pair, replicate]``.

    The arguments are those of `kernels.blocks.block_products`, but `columns` is
    ``[column, unit]``.
    """

    def __init__(
        self,
        bounds: np.ndarray,
        columns: np.ndarray,
        pairs: np.ndarray,
        arm_pairs: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        totals = np.add.reduceat(columns.T, bounds[:-1])
        arrays = bounds.astype(np.int64), columns.T, totals, pairs, arm_pairs, weights
        self._arguments = [np.ascontiguousarray(array) for array in arrays]
        self._width, self._shape = len(columns), (len(arm_pairs), len(pairs))

    def __call__(self, planes: np.ndarray, work: Workspace) -> np.ndarray:
        out = work.zeros("block products", (planes.shape[1], *self._shape, LANES))
        sums = work.array("block sums", (len(planes) + 1, self._width, LANES))
        block_products(planes, *self._arguments, sums, out)
        return np.moveaxis(out, 0, 2).copy().reshape(*self._shape, -1)

"""Products of each block's sums by arm, for the variance of a blocked experiment."""

import numpy as np

from .bits import bit_at
from .jit import kernel
from .lanes import broadcast, load, store


@kernel
def block_products(
    planes: np.ndarray, bounds: np.ndarray, columns: np.ndarray, totals: np.ndarray,
    pairs: np.ndarray, arm_pairs: np.ndarray, weights: np.ndarray, sums: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Add ``weights[b, k] * S[a, i] * S[c, j]`` over the blocks b, to ``out[group, k, p]``.

    S has the block's sums of ``columns[unit]`` by arm, (a, c) is ``arm_pairs[k]``, and
    (i, j) is ``pairs[p]``. `totals` has its sums over all arms, and `sums` is scratch.
    """
    width = columns.shape[1]
    for g in range(planes.shape[1]):
        for b in range(weights.shape[0]):
            for i in range(width):
                rest = broadcast(totals[b, i])
                for arm in range(planes.shape[0]):
                    total = broadcast(0.0)
                    for unit in range(bounds[b], bounds[b + 1]):
                        flag = bit_at(load(planes, arm, g, unit >> 5), unit & 31)
                        total += flag * load(columns, unit, i)
                    store(total, sums, arm + 1, i)
                    rest -= total
                store(rest, sums, 0, i)
            for k in range(arm_pairs.shape[0]):
                a, c, weight = arm_pairs[k, 0], arm_pairs[k, 1], weights[b, k]
                for p in range(pairs.shape[0] if weight else 0):
                    product = load(sums, a, pairs[p, 0]) * load(sums, c, pairs[p, 1])
                    store(load(out, g, k, p) + product * weight, out, g, k, p)

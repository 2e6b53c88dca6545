"""Nested regressions on many small blocks of columns, from their cross-products.

Block b has the columns from ``starts[b]`` up to ``starts[b + 1]``. ``grams[c, k]`` is the
product of column c with the k-th of its own block, as far as c itself.
"""

import numpy as np

from .jit import kernel


@kernel
def sweep(starts: np.ndarray, known: np.ndarray, grams: np.ndarray) -> None:
    """Take out directions on which the columns have the coordinates in `known`'s rows."""
    for b in range(len(starts) - 1):
        first = starts[b]
        for r in range(len(known)):
            own = known[r, first : starts[b + 1]]
            for j in range(len(own)):
                row, coordinate = grams[first + j], own[j]
                for k in range(j + 1):
                    row[k] -= coordinate * own[k]


@kernel
def nested_fits(
    starts: np.ndarray, grams: np.ndarray, least: np.ndarray, inner: np.ndarray,
    factor: np.ndarray, z: np.ndarray, explained: np.ndarray, ranks: np.ndarray,
    shares: np.ndarray,
) -> None:  # fmt: skip
    """Find the rank of each block up to each column, and the most that it explains.

    `inner` has the columns' products with targets of length 1. A column counts only if
    more than `least` of its sum of squares is new. `factor` is room for a block's Cholesky
    factor L, `z` for L^-1 inner, and `explained` for z's sums of squares.
    """
    for b in range(len(starts) - 1):
        first, rank = starts[b], 0
        for t in range(len(explained)):
            explained[t] = 0
        for j in range(starts[b + 1] - first):
            c, pivot = first + j, grams[first + j, j]
            for k in range(j):
                entry = grams[c, k]
                for i in range(k):
                    entry -= factor[j, i] * factor[k, i]
                factor[j, k] = entry * factor[k, k]
                pivot -= factor[j, k] ** 2
            # The diagonal is kept as its inverse, where 0 leaves a column out.
            factor[j, j] = 1 / np.sqrt(pivot) if pivot > least[c] else 0
            rank += pivot > least[c]
            ranks[c], shares[c] = rank, 0
            for t in range(len(explained)):
                entry = inner[c, t]
                for k in range(j):
                    entry -= factor[j, k] * z[k, t]
                z[j, t] = entry * factor[j, j]
                explained[t] += z[j, t] ** 2
                shares[c] = max(shares[c], explained[t])

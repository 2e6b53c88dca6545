"""The sums behind least squares, for a tile of replicates at a time.

`tile` has shape (terms, groups, rows, LANES) and begins at row `start`. `panels`
holds the columns [Q R] in packs of PANEL: (packs, rows, PANEL). `level` codes the
absorbed factor, and is None when the intercept is the only level.
"""

from typing import Any

import numpy as np

from .jit import HAS_WIDE_REGISTERS, kernel
from .lanes import load, spread, store

PANEL = 4
# Rows that are centred and multiplied together; they stay in the level 1 cache.
STRIP = 128


@kernel
def accumulate(
    group: int, tile: np.ndarray, start: int, centre: np.ndarray,
    scale: np.ndarray, weight: Any, level: Any, panels: np.ndarray, strip: np.ndarray,
    products: np.ndarray, gram: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add [Q R]'w, w'w and the sums by level, for w = (tile - centre) * scale.

    `tile` holds the groups from `group` on. At row 0 the totals start afresh.
    """
    terms, groups, rows = tile.shape[:3]
    for g in range(group, group + groups):
        for j in range(0 if start else terms):
            for totals in (products, gram, sums):
                for k in range(totals.shape[2]):
                    store(spread(0.0), totals, g, j, k)
        for top in range(0, rows, STRIP):
            size, row = min(STRIP, rows - top), start + top
            for j in range(terms):
                total, square = spread(0.0), spread(0.0)
                for i in range(size):
                    w = load(tile, j, g - group, top + i) - load(centre, j, row + i)
                    w *= scale[j]
                    store(w, strip, j, i)
                    weighted = w if weight is None else w * load(weight, row + i)
                    square += weighted * w
                    if level is None:
                        total += weighted
                    else:
                        cell = level[row + i]
                        store(load(sums, g, j, cell) + weighted, sums, g, j, cell)
                store(load(sums, g, j, 0) + total, sums, g, j, 0)
                store(load(gram, g, j, j) + square, gram, g, j, j)
                for k in range(j):
                    cross = load(gram, g, j, k)
                    for i in range(size):
                        w = load(strip, j, i)
                        weighted = w if weight is None else w * load(weight, row + i)
                        cross += weighted * load(strip, k, i)
                    store(cross, gram, g, j, k)
                for p in range(panels.shape[0]):
                    column = p * PANEL
                    a = load(products, g, j, column)
                    b = load(products, g, j, column + 1)
                    is_full = column + 2 < products.shape[2]
                    if not (is_full and HAS_WIDE_REGISTERS):
                        for i in range(size):
                            a += load(strip, j, i) * load(panels, p, row + i, 0)
                            b += load(strip, j, i) * load(panels, p, row + i, 1)
                    if is_full:
                        c = load(products, g, j, column + 2)
                        d = load(products, g, j, column + 3)
                        for i in range(size):
                            w = load(strip, j, i)
                            if HAS_WIDE_REGISTERS:
                                a += w * load(panels, p, row + i, 0)
                                b += w * load(panels, p, row + i, 1)
                            c += w * load(panels, p, row + i, 2)
                            d += w * load(panels, p, row + i, 3)
                        store(c, products, g, j, column + 2)
                        store(d, products, g, j, column + 3)
                    store(a, products, g, j, column)
                    store(b, products, g, j, column + 1)


@kernel
def add_by_level(
    tile: np.ndarray, start: int, centre: np.ndarray, scale: np.ndarray, weight: Any,
    level: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add w to the sums of further factors; ``level[row]`` has its level in each."""
    for j in range(tile.shape[0]):
        for g in range(tile.shape[1]):
            for i in range(tile.shape[2]):
                w = (load(tile, j, g, i) - load(centre, j, start + i)) * scale[j]
                weighted = w if weight is None else w * load(weight, start + i)
                for cell in level[start + i]:
                    store(load(sums, g, j, cell) + weighted, sums, g, j, cell)


@kernel
def partial_out(
    products: np.ndarray, gram: np.ndarray, sums: np.ndarray, share: np.ndarray,
    rank: int, first: int, cross: np.ndarray, raw: np.ndarray, inner: np.ndarray,
) -> None:  # fmt: skip
    """Write c = w'w - |Q'w|^2, the uncorrected w'w, and a = R'w from group `first` on.

    `share` is one over each level's size. Only c's lower triangle is written.
    """
    for g in range(gram.shape[0]):
        for j in range(gram.shape[1]):
            store(load(gram, g, j, j), raw, j, first + g)
            for k in range(j + 1):
                # Frisch-Waugh: only the part of w outside span(X) identifies b.
                c = load(gram, g, j, k)
                for cell in range(share.shape[0]):
                    c -= load(sums, g, j, cell) * load(sums, g, k, cell) * share[cell]
                for column in range(rank):
                    c -= load(products, g, j, column) * load(products, g, k, column)
                store(c, cross, j, k, first + g)
            for k in range(inner.shape[1]):
                store(load(products, g, j, rank + k), inner, j, k, first + g)


@kernel
def residualise(
    tile: np.ndarray, start: int, centre: np.ndarray, scale: np.ndarray,
    weight: Any, level: Any, further: Any, panels: np.ndarray, rank: int,
    products: np.ndarray, means: np.ndarray, effects: Any, out: np.ndarray,
) -> None:  # fmt: skip
    """Write w's residual times its weight.

    `products` is Q'w. `means` and `effects` are w's fit on the first factor's levels,
    and on those of the `further` ones.
    """
    terms, groups, rows = tile.shape[:3]
    zero = spread(0.0)
    for g in range(groups):
        for j in range(terms):
            for i in range(rows):
                cell = 0 if level is None else level[start + i]
                w = (load(tile, j, g, i) - load(centre, j, start + i)) * scale[j]
                w -= load(means, g, j, cell)
                if further is not None:
                    for other in further[start + i]:
                        w -= load(effects, g, j, other)
                store(
                    w if weight is None else w * load(weight, start + i), out, j, g, i
                )
            for column in range(0, rank, PANEL):
                p = column // PANEL
                a = load(products, g, j, column)
                b = load(products, g, j, column + 1) if column + 1 < rank else zero
                c = load(products, g, j, column + 2) if column + 2 < rank else zero
                d = load(products, g, j, column + 3) if column + 3 < rank else zero
                for i in range(rows):
                    w = load(out, j, g, i) - a * load(panels, p, start + i, 0)
                    w -= b * load(panels, p, start + i, 1)
                    w -= c * load(panels, p, start + i, 2)
                    store(w - d * load(panels, p, start + i, 3), out, j, g, i)


@kernel
def sandwich(
    tile: np.ndarray, start: int, outcomes: np.ndarray, slopes: np.ndarray,
    last: Any, errors: np.ndarray, open_sums: np.ndarray, meat: np.ndarray,
) -> None:  # fmt: skip
    """Add the outer products of the scores w (r - w'b), summed within clusters.

    `tile` holds residuals of the treatment, and `outcomes` has a row per outcome.
    `last` marks each cluster's final row, or is None without clusters. `open_sums`
    carries the scores of a cluster that runs on into the next tile.
    """
    terms, groups, rows = tile.shape[:3]
    zero = spread(0.0)
    for g in range(groups):
        for y in range(outcomes.shape[0]):
            for j in range(terms):
                b = load(slopes, j, y, g)
                for i in range(rows):
                    e = load(errors, i) if j else load(outcomes, y, start + i)
                    store(e - b * load(tile, j, g, i), errors, i)
            for j in range(terms):
                for k in range(j + 1):
                    total = load(meat, j, k, y, g)
                    left = load(open_sums, g, y, j, k, 0)
                    right = load(open_sums, g, y, j, k, 1)
                    for i in range(rows):
                        e = load(errors, i)
                        left += e * load(tile, j, g, i)
                        right += e * load(tile, k, g, i)
                        if last is None or last[start + i]:
                            total += left * right
                            left, right = zero, zero
                    store(total, meat, j, k, y, g)
                    store(left, open_sums, g, y, j, k, 0)
                    store(right, open_sums, g, y, j, k, 1)

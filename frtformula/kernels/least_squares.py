"""The sums behind least squares, for a tile of replicates at a time.

`tile` has shape (terms, groups, rows, LANES) and begins at row `start`. `panels`
holds the columns [Q R] in packs of PANEL: (packs, rows, PANEL). `level` codes the
absorbed factor, and is None when the intercept is the only level. Covariates that are
mostly zero may be given by row instead: ``values[row, k]`` belongs to the column whose
place in `sums`, after the levels, is ``slots[row, k]``.
"""

from typing import Any

import numpy as np

from .jit import HAS_WIDE_REGISTERS, kernel
from .lanes import broadcast, load, store

PANEL = 4
# Rows that are centred and multiplied together; they stay in the level 1 cache.
STRIP = 128


@kernel
def accumulate(
    group: int, tile: np.ndarray, start: int, centre: np.ndarray,
    scale: np.ndarray, weight: Any, level: Any, slots: np.ndarray, values: np.ndarray,
    panels: np.ndarray, strip: np.ndarray, products: np.ndarray, gram: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """Add [Q R]'w, w'w and the sums by level and slot, for w = (tile - centre) * scale.

    `tile` holds the groups from `group` on. At row 0 the totals start afresh.
    """
    terms, groups, rows = tile.shape[:3]
    for g in range(group, group + groups):
        for j in range(0 if start else terms):
            for totals in (products, gram, sums):
                for k in range(totals.shape[2]):
                    store(broadcast(0.0), totals, g, j, k)
        for top in range(0, rows, STRIP):
            size, row = min(STRIP, rows - top), start + top
            for j in range(terms):
                total, square = broadcast(0.0), broadcast(0.0)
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
                for k in range(slots.shape[1]):
                    for i in range(size):
                        w, slot = load(strip, j, i), slots[row + i, k]
                        weighted = w if weight is None else w * load(weight, row + i)
                        part = weighted * load(values, row + i, k)
                        store(load(sums, g, j, slot) + part, sums, g, j, slot)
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
    group: int, groups: int, sums: np.ndarray, share: np.ndarray, root: np.ndarray,
    coordinates: np.ndarray, products: np.ndarray, gram: np.ndarray, rank: int,
    first: int, cross: np.ndarray, raw: np.ndarray, inner: np.ndarray,
) -> None:  # fmt: skip
    """Write c = w'w - |Q'w|^2, the uncorrected w'w, and a = R'w, for some groups.

    They go `first` groups further on. `share` is one over each level's size, and
    ``root @ sums`` the `coordinates` on the rest of Q. Only c's lower triangle is written.
    """
    for g in range(group, group + groups):
        for j in range(gram.shape[1]):
            for k in range(root.shape[0]):
                total = broadcast(0.0)
                for cell in range(root.shape[1]):
                    total += load(sums, g, j, cell) * root[k, cell]
                store(total, coordinates, g, j, k)
            store(load(gram, g, j, j), raw, j, first + g)
            for k in range(j + 1):
                # Frisch-Waugh: only the part of w outside span(X) identifies b.
                c = load(gram, g, j, k)
                for cell in range(share.shape[0]):
                    c -= load(sums, g, j, cell) * load(sums, g, k, cell) * share[cell]
                for column in range(rank):
                    c -= load(products, g, j, column) * load(products, g, k, column)
                for own in range(root.shape[0]):
                    c -= load(coordinates, g, j, own) * load(coordinates, g, k, own)
                store(c, cross, j, k, first + g)
            for k in range(inner.shape[1]):
                store(load(products, g, j, rank + k), inner, j, k, first + g)


@kernel
def plain_sums(
    tile: np.ndarray, centre: np.ndarray, scale: float, columns: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add w'w, and then each column's product with w, to ``sums[:, group]``.

    This is `accumulate` for one term with no factors or weights. It is slower, but compiles in
    a sixth of the time. w overwrites ``tile[group, row]``.
    """
    for g in range(tile.shape[0]):
        total = load(sums, 0, g)
        for i in range(tile.shape[1]):
            w = (load(tile, g, i) - load(centre, i)) * scale
            store(w, tile, g, i)
            total += w * w
        store(total, sums, 0, g)
        for k in range(columns.shape[1]):
            total = load(sums, k + 1, g)
            for i in range(tile.shape[1]):
                total += load(tile, g, i) * load(columns, i, k)
            store(total, sums, k + 1, g)

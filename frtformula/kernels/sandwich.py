"""The second pass, for robust variances: replicates' residuals, and their scores.

The arguments are those of `least_squares`, whose totals these kernels start from.
"""

from typing import Any

import numpy as np

from .jit import kernel
from .lanes import broadcast, load, store
from .least_squares import PANEL, STRIP


@kernel
def fit_levels(
    group: int, groups: int, sums: np.ndarray, share: np.ndarray, root: np.ndarray,
    coordinates: np.ndarray, means: np.ndarray,
) -> None:  # fmt: skip
    """Write w's coefficient on each level and each sparse column, for some groups."""
    for g in range(group, group + groups):
        for j in range(sums.shape[1]):
            for cell in range(sums.shape[2]):
                mean = load(sums, g, j, cell) * (
                    share[cell] if cell < len(share) else 0.0
                )
                for k in range(root.shape[0]):
                    mean += load(coordinates, g, j, k) * root[k, cell]
                store(mean, means, g, j, cell)


@kernel
def residualise(
    group: int, tile: np.ndarray, out: np.ndarray, start: int, centre: np.ndarray,
    scale: np.ndarray, weight: Any, level: Any, slots: np.ndarray, values: np.ndarray,
    panels: np.ndarray, rank: int, products: np.ndarray, means: np.ndarray,
    further: Any, effects: Any,
) -> None:  # fmt: skip
    """Write w's residual times the root of its weight. `out` may be `tile`.

    `products` is Q'w, `means` is from `fit_levels`, and `effects` are w's coefficients
    on the levels of the `further` factors.
    """
    terms, groups, rows = tile.shape[:3]
    zero = broadcast(0.0)
    for own in range(groups):
        g = group + own
        for j in range(terms):
            for top in range(0, rows, STRIP):
                bottom = min(top + STRIP, rows)
                for i in range(top, bottom):
                    row = start + i
                    w = (load(tile, j, own, i) - load(centre, j, row)) * scale[j]
                    w -= load(means, g, j, 0 if level is None else level[row])
                    for k in range(slots.shape[1]):
                        w -= load(means, g, j, slots[row, k]) * load(values, row, k)
                    if further is not None:
                        for other in further[row]:
                            w -= load(effects, g, j, other)
                    store(
                        w if weight is None else w * load(weight, row), out, j, own, i
                    )
                for column in range(0, rank, PANEL):
                    p = column // PANEL
                    a = load(products, g, j, column)
                    b = load(products, g, j, column + 1) if column + 1 < rank else zero
                    c = load(products, g, j, column + 2) if column + 2 < rank else zero
                    d = load(products, g, j, column + 3) if column + 3 < rank else zero
                    for i in range(top, bottom):
                        w = load(out, j, own, i) - a * load(panels, p, start + i, 0)
                        w -= b * load(panels, p, start + i, 1)
                        w -= c * load(panels, p, start + i, 2)
                        store(w - d * load(panels, p, start + i, 3), out, j, own, i)
                if weight is not None:
                    for i in range(top, bottom):
                        w = load(out, j, own, i) * (1 / np.sqrt(weight[start + i]))
                        store(w, out, j, own, i)


@kernel
def squared_scores(
    g: int, tile: np.ndarray, start: int, outcomes: np.ndarray, cross: np.ndarray,
    inner: np.ndarray, meat: np.ndarray,
) -> None:  # fmt: skip
    """Do as `sandwich` for one group of one term, without clusters; b is a / c."""
    for y in range(outcomes.shape[0]):
        b = load(inner, 0, y, g) / load(cross, 0, 0, g)
        total = load(meat, 0, 0, y, g)
        for i in range(tile.shape[2]):
            w = load(tile, 0, 0, i)
            score = (load(outcomes, y, start + i) - b * w) * w
            total += score * score
        store(total, meat, 0, 0, y, g)


@kernel
def sandwich(
    tile: np.ndarray, start: int, outcomes: np.ndarray, slopes: np.ndarray,
    last: Any, residuals: np.ndarray, open_sums: np.ndarray, meat: np.ndarray,
) -> None:  # fmt: skip
    """Add the outer products of the scores w (r - w'b), summed within clusters.

    `tile` holds residuals of the treatment, and `outcomes` has a row per outcome.
    `last` marks each cluster's final row, or is None without clusters. `open_sums`
    carries the scores of a cluster that runs on into the next tile.
    """
    terms, groups, rows = tile.shape[:3]
    zero = broadcast(0.0)
    for g in range(groups):
        for y in range(outcomes.shape[0]):
            for j in range(terms):
                b = load(slopes, j, y, g)
                for i in range(rows):
                    e = load(residuals, i) if j else load(outcomes, y, start + i)
                    store(e - b * load(tile, j, g, i), residuals, i)
            for j in range(terms):
                for k in range(j + 1):
                    total = load(meat, j, k, y, g)
                    left = load(open_sums, g, y, j, k, 0)
                    right = load(open_sums, g, y, j, k, 1)
                    for i in range(rows):
                        e = load(residuals, i)
                        left += e * load(tile, j, g, i)
                        right += e * load(tile, k, g, i)
                        if last is None or last[start + i]:
                            total += left * right
                            left, right = zero, zero
                    store(total, meat, j, k, y, g)
                    store(left, open_sums, g, y, j, k, 0)
                    store(right, open_sums, g, y, j, k, 1)

"""Draw and accumulate in one call, a group at a time.

The tile then never leaves the cache, and a thread goes milliseconds without the GIL.
Numba caches only functions that it can name, hence one for each sampler.
"""

from typing import Any

import numpy as np

from .bits import unpack
from .jit import kernel
from .least_squares import accumulate
from .models import categories, continuous, resampled
from .permutations import select, transpose


@kernel
def _continuous(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        continuous(g, tile[0], *draw)
        accumulate(g, tile, *sums)


@kernel
def _resampled(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        resampled(g, tile[0], *draw)
        accumulate(g, tile, *sums)


@kernel
def _categories(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        categories(g, tile[0], *draw)
        accumulate(g, tile, *sums)


@kernel
def _select(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        select(g, tile[0], *draw)
        accumulate(g, tile, *sums)


@kernel
def _unpack(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        unpack(g, tile[0], *draw)
        accumulate(g, tile, *sums)


@kernel
def _transpose(groups: int, tile: np.ndarray, draw: Any, sums: Any) -> None:
    for g in range(groups):
        transpose(g, tile[0], *draw)
        accumulate(g, tile, *sums)


FUSED = {
    continuous: _continuous,
    resampled: _resampled,
    categories: _categories,
    select: _select,
    unpack: _unpack,
    transpose: _transpose,
}

"""Draw and add up in one call, a group at a time.

The tile then never leaves the cache, and a thread goes milliseconds without the GIL.
Numba caches only functions that it can name, hence one for each sampler.
"""

from typing import Any

import numpy as np

from .bits import unpack
from .jit import kernel
from .least_squares import accumulate, partial_out
from .models import categories, continuous, resampled
from .permutations import select, transpose
from .sandwich import fit_levels, residualise, squared_scores


@kernel
def _use(g: int, tile: np.ndarray, sums: Any, fit: Any, meat: Any) -> None:
    """Take the steps that have arguments. Only a tile of all rows can take all three."""
    if sums is not None:
        accumulate(g, tile, *sums)
    if fit is not None:
        partial_out(g, 1, *fit[0])
        fit_levels(g, 1, *fit[1])
    if meat is not None:
        residualise(g, tile, tile, *meat[0])
        squared_scores(g, tile, *meat[1])


@kernel
def _continuous(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        continuous(g, tile[0], *draw)
        _use(g, tile, *steps)


@kernel
def _resampled(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        resampled(g, tile[0], *draw)
        _use(g, tile, *steps)


@kernel
def _categories(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        categories(g, tile[0], *draw)
        _use(g, tile, *steps)


@kernel
def _select(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        select(g, tile[0], *draw)
        _use(g, tile, *steps)


@kernel
def _unpack(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        unpack(g, tile[0], *draw)
        _use(g, tile, *steps)


@kernel
def _transpose(groups: int, tile: np.ndarray, draw: Any, steps: Any) -> None:
    for g in range(groups):
        transpose(g, tile[0], *draw)
        _use(g, tile, *steps)


FUSED = {
    continuous: _continuous,
    resampled: _resampled,
    categories: _categories,
    select: _select,
    unpack: _unpack,
    transpose: _transpose,
}

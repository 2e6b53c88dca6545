"""Draw and add up in one call, a group at a time.

The tile then never leaves the cache, and a thread goes milliseconds without the GIL.
Numba cannot cache a closure over a kernel, hence a named copy for each sampler.
"""

from collections.abc import Callable
from types import FunctionType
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


_draw: Any  # Each copy of the loop below has its own sampler under this name.


def _loop(groups: int, tile: np.ndarray, arguments: Any, steps: Any) -> None:
    for g in range(groups):
        _draw(g, tile[0], *arguments)  # noqa: F821
        _use(g, tile, *steps)


def _fused_with(sampler: Any) -> Callable[..., None]:
    loop = FunctionType(_loop.__code__, {**globals(), "_draw": sampler})
    loop.__qualname__ = f"fused_{sampler.__name__}"
    return kernel(loop)


_SAMPLERS = continuous, resampled, categories, select, unpack, transpose
FUSED = {sampler: _fused_with(sampler) for sampler in _SAMPLERS}

"""Draw a cell for each unit from a proposal, with the exact likelihood ratio."""

import math

import numpy as np

from .jit import kernel


@kernel
def independent_cells(
    uniforms: np.ndarray, cumulative: np.ndarray, log_ratios: np.ndarray,
    cells: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Invert ``cumulative[unit, cell]``, and add up each replicate's `log_ratios`."""
    for i in range(uniforms.shape[0]):
        for b in range(uniforms.shape[1]):
            cell = 0
            for k in range(cumulative.shape[1] - 1):
                cell += uniforms[i, b] >= cumulative[i, k]
            cells[i, b] = cell
            out[b] += log_ratios[i, cell]


@kernel
def permuted_cells(
    uniforms: np.ndarray, appeal: np.ndarray, bounds: np.ndarray, counts: np.ndarray,
    left: np.ndarray, cells: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Assign each block's ``counts[block, cell]`` to its units in turn.

    A unit takes a cell in proportion to its `appeal` times the number `left`, where the
    design would go by that number alone.
    """
    size = appeal.shape[1]
    for b in range(uniforms.shape[1]):
        ratio = 1.0
        for block in range(counts.shape[0]):
            for k in range(size):
                left[k] = counts[block, k]
            for i in range(bounds[block], bounds[block + 1]):
                total = 0.0
                for k in range(size):
                    total += left[k] * appeal[i, k]
                cell, running, drawn = 0, 0.0, uniforms[i, b] * total
                for k in range(size - 1):
                    running += left[k] * appeal[i, k]
                    cell += drawn >= running
                cells[i, b] = cell
                left[cell] -= 1
                ratio *= total / (appeal[i, cell] * (bounds[block + 1] - i))
                if not 1e-100 < ratio < 1e100:
                    out[b] += math.log(ratio)
                    ratio = 1.0
        out[b] += math.log(ratio)

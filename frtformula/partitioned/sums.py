"""What a partition adds up. Each function gives sums, which the partitions add in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.bits import WORD, unpack
from ..kernels.lanes import LANES
from ..kernels.sandwich import sandwich
from ..sampling.subsets import subset_sums
from .drawing import PartitionDraws
from .partition import Partition

# Rows and groups of replicates in a tile.
_ROWS, _GROUPS = 1024, 8


def by_arm(part: Partition, place: int, drawing: PartitionDraws) -> np.ndarray:
    """Give the weighted sums of Z ``[arm - 1, column, replicate]``."""
    weights = part.by_unit(part.weights)
    columns = np.vstack([weights, part.by_unit(part.values * part.weights)])
    bounds = np.searchsorted(part.block, np.arange(part.blocks + 1))
    width, arms = len(columns), drawing.counts.shape[2]
    out = np.zeros(
        (arms - 1, width + part.blocks - 1, drawing.size + -drawing.size % LANES)
    )
    for batch, drawn in drawing.batches(part, place):
        sums = np.zeros((out.shape[1], batch.groups * LANES))
        for arm, bits in enumerate(drawn):
            sums[:width] = subset_sums(bits, columns, batch.work)
            for b in (
                np.flatnonzero(np.diff(bounds)[1:]) + 1
            ):  # A dummy needs only its words.
                low, high = bounds[b] // WORD, -(-bounds[b + 1] // WORD)
                units = slice(low * WORD, high * WORD)
                dummy = (weights[units] * (part.block[units] == b))[None]
                sums[width + b - 1] = subset_sums(bits, dummy, batch.work, low)[0]
            out[arm, :, batch.first :][:, : sums.shape[1]] = sums
    return out[:, :, : drawing.size]


def observed_meat(
    part: Partition,
    place: int,
    u: np.ndarray,
    residuals: np.ndarray,
    less: Sequence[Any],
) -> np.ndarray:
    """Add up the outer products of the observed scores. Arguments are coefficients of Z."""
    w, out = part.combine(u).T, []
    for residual, own in zip(part.combine(residuals).T, less, strict=True):
        scores = w * residual
        if own is not None:
            scores -= np.outer(
                own[1], part.combine(own[0])[:, 0] * np.sqrt(part.weights)
            )
        scores = part.by_unit(scores)
        out.append(scores @ scores.T)
    return np.stack(out, axis=-1)


def meat(
    part: Partition,
    place: int,
    drawing: PartitionDraws,
    *,
    steps: np.ndarray,
    basis: np.ndarray,
    fitted: np.ndarray,
    r: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """Do so for each replicate: ``[term, term, outcome, replicate]``.

    Its treatment is ``steps[arm - 1, term]``, less the `basis` times ``fitted[term, column,
    replicate]``. The replicates come in whole groups.
    """
    terms, outcomes, size = slopes.shape
    q, y = part.combine(basis), np.ascontiguousarray(part.combine(r).T)
    unit, root = part.unit_of_row, np.sqrt(part.weights)
    last = None if part.starts is None else np.diff(unit, append=-1) != 0
    out, residuals = np.zeros((terms, terms, outcomes, size)), np.empty((_ROWS, LANES))
    for batch, drawn in drawing.batches(part, place, _GROUPS):
        some = slice(batch.first, batch.first + batch.groups * LANES)
        tail = (batch.groups, LANES)
        own_slopes = np.ascontiguousarray(slopes[:, :, some]).reshape(
            terms, outcomes, *tail
        )
        own_fit = -fitted[:, :, some].reshape(terms, -1, *tail).transpose(0, 2, 1, 3)
        total = np.zeros((terms, *own_slopes.shape))
        open_sums = np.zeros((batch.groups, outcomes, terms, terms, 2, LANES))
        for start in range(0, len(unit), _ROWS):
            rows = slice(start, start + _ROWS)
            tile = np.ascontiguousarray(q[rows] @ own_fit)
            units = unit[rows] - unit[start]
            flags = batch.work.array("flags", (batch.groups, units[-1] + 1, LANES))
            for step, bits in zip(steps, drawn, strict=True):
                unpack(0, flags, int(unit[start]), bits[None])
                by_row = flags if part.starts is None else flags[:, units]
                for j in np.flatnonzero(step):
                    tile[j] += by_row * (step[j] * root[rows, None])
            sandwich(tile, start, y, own_slopes, last, residuals, open_sums, total)
        out[..., some] = total.reshape(terms, terms, outcomes, -1)
    return out

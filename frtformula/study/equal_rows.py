"""Rows that are equal in every column of a test, which can then be drawn as counts."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..sampling.equal_units import LEAST_SHARE, SMALLEST_CELL

_SAMPLE = 2048


def _columns(frame: Frame, mechanism: Mechanism) -> Iterator[np.ndarray]:
    yield from frame.outcomes.y.T
    for outcome in frame.outcomes.tested:
        yield from (
            own for own in (outcome.denominator, outcome.observed) if own is not None
        )
    yield from frame.w.T
    yield from (own.values for own in (frame.weights, frame.received) if own)
    for x in filter(None, [mechanism.x, *mechanism.modelled, mechanism.expected]):
        yield from x.matrix.T
        yield from (factor.codes for factor in x.absorbed)


def _mixed(key: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Hash one more column in. Rows that collide by chance only lose the shortcut."""
    key = (key ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ key >> np.uint64(29)


def with_cells(frame: Frame, mechanism: Mechanism) -> Mechanism:
    """Let the sampler count equal rows, if that pays. A sample of the rows shows if it may.

    Outcomes that adapt each to its own model must share their noise, so they are not counted.
    """
    sampler, rows = mechanism.sampler, len(frame.w)
    may_adapt = mechanism.fits and len(frame.outcomes) > 1
    if (
        sampler.bits is None
        or mechanism.clusters
        or may_adapt
        or rows < 4 * SMALLEST_CELL
    ):
        return mechanism
    sample = np.random.default_rng(0).integers(rows, size=_SAMPLE)
    key = np.zeros(_SAMPLE, np.uint64)
    for column in _columns(frame, mechanism):
        key = _mixed(key, column[sample])
        counts = np.unique(key, return_counts=True)[1]
        is_large = counts >= max(2, 0.7 * SMALLEST_CELL * _SAMPLE / rows)
        if counts[is_large].sum() < 0.8 * LEAST_SHARE * _SAMPLE:
            return mechanism
    key = functools.reduce(
        _mixed, _columns(frame, mechanism), np.zeros(rows, np.uint64)
    )
    if sampler.unit_of_row is not None:
        key[sampler.unit_of_row] = key.copy()
    return replace(mechanism, sampler=sampler.in_cells(key))

"""Sums over the units of a panel, when their dates of adoption are permuted.

`adoption` is a tile ``[group, unit, lane]`` of first treated periods. Cell k has as treated the
units that adopt in period ``cohorts[k]``, and as controls those that adopt after ``after[k]``.
"""

import numpy as np

from .bits import PACK
from .jit import kernel
from .lanes import broadcast, lanewise, load, store
from .vector import LANES, Array, Vec


@lanewise
def _add_pack(source: Array, row: Vec, out: Array, place: Vec) -> None:
    """Write ``out[place] += source[row]``, whose last axes have PACK numbers."""
    build, total = row.builder, out.last_axis([place.scalar], PACK)
    entry = build.load(source.last_axis([row.scalar], PACK), align=8)
    build.store(build.fadd(build.load(total, align=8), entry), total, align=8)


@kernel
def add_by_cohort(
    codes: np.ndarray, start: int, cohort_of_code: np.ndarray, block: np.ndarray,
    shape: tuple[int, int, int], scores: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Add ``scores[unit, cohort, pack]`` to ``out[replicate, block[unit], cohort, pack]``.

    `shape` counts the blocks, cohorts and packs. Both arrays come flat, with a last axis of
    PACK columns. `codes` is a tile of the units from `start` on.
    """
    blocks, cohorts, packs = shape
    for g in range(codes.shape[0]):
        for i in range(codes.shape[1]):
            for lane in range(LANES):
                cohort = cohort_of_code[np.uint32(codes[g, i, lane])]
                row = ((start + i) * cohorts + cohort) * packs
                place = (g * LANES + lane) * blocks + block[start + i]
                place = (place * cohorts + cohort) * packs
                for p in range(packs):
                    _add_pack(scores, row + p, out, place + p)


@lanewise
def _if_treated(adoption: Vec, cohort: Vec, value: Vec) -> Vec:
    return adoption.equals(cohort).where(value, 0.0)


@lanewise
def _if_control(adoption: Vec, after: Vec, value: Vec) -> Vec:
    return (adoption > after).where(value, 0.0)


@kernel
def cell_sums(
    adoption: np.ndarray, cohorts: np.ndarray, after: np.ndarray, columns: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Add up ``columns[k, c]`` as ``out[role, k, c, group]``: the treated, then controls."""
    for g in range(adoption.shape[0]):
        for k in range(columns.shape[0]):
            for c in range(columns.shape[1]):
                treated, controls = broadcast(0.0), broadcast(0.0)
                for unit in range(columns.shape[2]):
                    own, value = load(adoption, g, unit), load(columns, k, c, unit)
                    treated += _if_treated(own, cohorts[k], value)
                    controls += _if_control(own, after[k], value)
                store(treated, out, 0, k, c, g)
                store(controls, out, 1, k, c, g)


@kernel
def cell_influences(
    adoption: np.ndarray, cohorts: np.ndarray, after: np.ndarray, columns: np.ndarray,
    rows: np.ndarray, places: np.ndarray, factors: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Add each unit's influence on cell k and outcome y to ``out[rows[k], y, group, unit]``.

    It is the sum over j of ``factors[role, k, y, j, group] * columns[k, places[y, j], unit]``.
    """
    for g in range(adoption.shape[0]):
        for k in range(columns.shape[0]):
            for y in range(places.shape[0]):
                for j in range(places.shape[1]):
                    a, b = load(factors, 0, k, y, j, g), load(factors, 1, k, y, j, g)
                    row, c = rows[k], places[y, j]
                    for unit in range(columns.shape[2]):
                        own = load(adoption, g, unit)
                        factor = _if_treated(own, cohorts[k], a)
                        factor += _if_control(own, after[k], b)
                        total = load(out, row, y, g, unit)
                        total += factor * load(columns, k, c, unit)
                        store(total, out, row, y, g, unit)

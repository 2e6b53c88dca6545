"""Covariates that are mostly zero, such as a spline's tents and a factor's dummies.

A replicate's product with all of a spline's columns then takes two additions a row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linear.covariates import Covariates

# An entry by row costs the hot loop about as much as this many dense columns.
_ENTRY = 4
# A direction that is weaker than this would lose digits, and stays dense.
_WEAKEST = 1e-2


@dataclass(frozen=True, eq=False)
class Sparse:
    """The covariates' basis Q, turned so that most of it follows from a few sums.

    Attributes
    ----------
    slots, values : ndarray
        ``[row, entry]``: each entry's place among the sums, after the levels, and its value.
    root : ndarray
        Takes the sums, by level and by slot, to orthonormal coordinates.
    dense : ndarray
        An orthonormal basis of the rest of Q.
    """

    slots: np.ndarray
    values: np.ndarray
    root: np.ndarray
    dense: np.ndarray

    @classmethod
    def none(cls, x: Covariates, rows: int) -> Sparse:
        """Leave all of the basis dense."""
        slots, values = np.empty((rows, 0), np.intp), np.empty((rows, 0))
        return cls(slots, values, np.empty((0, x.groups.count)), x.span.basis)

    @classmethod
    def of(cls, x: Covariates) -> Sparse:
        """Split the basis, if that saves work."""
        span, rows, levels = x.span, len(x.matrix), x.groups.count
        if x.further or len(span.kept) < 2 * _ENTRY:
            return cls.none(x, rows)
        is_set = (x.matrix != 0).T[span.kept]
        own = np.flatnonzero(np.count_nonzero(is_set, axis=1) * _ENTRY <= rows)
        width = int(is_set[own].sum(axis=0, dtype=np.int32).max())
        # Applying `root` costs as much as one more row for each of the sums.
        if len(own) * (1 - (levels + len(own)) / rows) < _ENTRY * (width + 1):
            return cls.none(x, rows)
        slots = np.full((rows, width), levels, np.intp)
        values, filled = np.zeros((rows, width)), np.zeros(rows, np.intp)
        totals = np.empty((len(own), levels))
        for k, j in enumerate(own):
            at = np.flatnonzero(is_set[j])
            entries, place = x.matrix[at, span.kept[j]], filled[at]
            slots[at, place], values[at, place], filled[at] = (
                levels + k,
                entries,
                place + 1,
            )
            weighted = entries if x.weights is None else entries * x.weights[at]
            totals[k] = np.bincount(x.groups.codes[at], weighted, levels)
        # The centred columns are Q R. With R = U S V', their directions are Q U, on
        # which w has the coordinates S^-1 V' (centred columns)' w.
        means = totals * span.effects.share
        triangle = span.triangle[:, own]
        lengths = np.sqrt((triangle**2).sum(axis=0) + (means * totals).sum(axis=1))
        u, s, vt = np.linalg.svd(triangle / lengths)
        count = int((s > _WEAKEST).sum())
        root = vt[:count] / s[:count, None] / lengths
        root = np.ascontiguousarray(np.hstack([-root @ means, root]))
        return cls(slots, values, root, (u[:, count:].T @ span.basis.T).T)

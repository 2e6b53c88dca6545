"""Covariates that are mostly zero, such as a B-spline basis and a factor's dummies.

A replicate's product with all of a spline's columns then takes two additions a row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .span import Span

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
    def none(cls, span: Span) -> Sparse:
        """Leave all of the basis dense."""
        rows = len(span.basis)
        slots, values = np.empty((rows, 0), np.intp), np.empty((rows, 0))
        return cls(slots, values, np.empty((0, span.groups.count)), span.basis)

    @classmethod
    def of(cls, matrix: np.ndarray, span: Span) -> Sparse:
        """Split the span of `matrix`, if that saves work."""
        rows, levels = len(matrix), span.groups.count
        if span.effects.further or len(span.kept) < 2 * _ENTRY:
            return cls.none(span)
        is_set = (matrix != 0).T[span.kept]
        own = np.flatnonzero(np.count_nonzero(is_set, axis=1) * _ENTRY <= rows)
        filled = is_set[own].sum(axis=0, dtype=np.int32)
        width = int(filled.max())
        # Applying `root` costs as much as one more row for each of the sums.
        if len(own) * (1 - (levels + len(own)) / rows) < _ENTRY * (width + 1):
            return cls.none(span)
        column, row = np.divmod(np.flatnonzero(is_set[own]), rows)
        entries = matrix[row, np.take(span.kept, own)[column]]
        order, is_used = row.argsort(kind="stable"), np.arange(width) < filled[:, None]
        slots, values = np.full((rows, width), levels, np.intp), np.zeros((rows, width))
        slots[is_used], values[is_used] = levels + column[order], entries[order]
        weighted = entries * span.weights[row]
        cells = column * levels + span.groups.codes[row]
        totals = np.bincount(cells, weighted, len(own) * levels).reshape(-1, levels)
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

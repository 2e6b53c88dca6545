"""The fixed side of the hot loop, laid out in the order of the tiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels.least_squares import PANEL
from ..linear.regression import Regression
from ..linear.sparse import Sparse
from ..sampling.replicates import Replicates


@dataclass(frozen=True, eq=False, kw_only=True)
class RowLayout:
    """The arguments of `kernels.least_squares`: by row, or by unit if sums will do.

    The first `rank` columns of the panels are the covariates'.
    """

    by_unit: bool
    centre: np.ndarray
    weight: np.ndarray | None
    level: np.ndarray | None
    further: np.ndarray | None
    further_levels: int
    slots: np.ndarray
    values: np.ndarray
    root: np.ndarray
    panels: np.ndarray
    rank: int

    @property
    def is_plain(self) -> bool:
        """Whether there is one term, with no weights, factors or sparse columns."""
        has_more = self.weight is not None or self.level is not None or self.slots.size
        return len(self.centre) == 1 and not has_more

    @classmethod
    def of(
        cls,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        mixer: np.ndarray | None,
        by_row: bool,
    ) -> RowLayout:
        """Lay out the covariates' basis and `r`. `mixer` multiplies the treatment's columns."""
        span, order, units = fit.x.span, replicates.order, replicates.unit_of_sorted
        rows, count = slice(None) if order is None else order, fit.nobs
        factors = [span.groups, *span.effects.further]
        starts = np.cumsum([0, 0, *(factor.count for factor in factors[1:])])
        levels = np.column_stack(
            [f.codes[rows] + s for f, s in zip(factors, starts, strict=False)]
        )
        reduces = units is not None and replicates.by_unit and not by_row
        if units is not None and reduces:
            reduces = not np.diff(levels, axis=0)[np.diff(units) == 0].any()
        # Anything in span(X) may be taken from w, and c cancels unless something is.
        centre = fit.fitted_w[rows]
        weight = None if fit.x.weights is None else fit.x.weights[rows]
        sparse = Sparse.none(span) if reduces else fit.x.sparse
        rank = sparse.dense.shape[1]
        columns = (span.scaled(column)[rows] for column in (*sparse.dense.T, *r.T))
        if units is not None and reduces:
            count = replicates.sampler.units
            weight = np.bincount(units, weight, count).astype(float)
            levels = levels[
                np.minimum(np.searchsorted(units, np.arange(count)), fit.nobs - 1)
            ]
            centre = span.groups.means(fit.w)[levels[:, 0]]
            columns = (np.bincount(units, column, count) for column in columns)
        panels = np.zeros((-(-(rank + r.shape[1]) // PANEL), count, PANEL))
        for j, column in enumerate(columns):
            panels[j // PANEL, :, j % PANEL] = column
        return cls(
            by_unit=reduces or (units is None and replicates.by_unit),
            centre=np.ascontiguousarray(
                (centre if mixer is None else centre @ mixer).T
            ),
            weight=weight,
            level=levels[:, 0].astype(np.intp) if span.groups.count > 1 else None,
            further=levels[:, 1:].astype(np.intp) if span.effects.further else None,
            further_levels=int(starts[-1]),
            slots=sparse.slots[rows],
            values=sparse.values[rows],
            root=sparse.root,
            panels=panels,
            rank=rank,
        )

"""Columns that are functions of the treatment, rebuilt for each replicate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from ..errors import FRTError
from .expression import Expression
from .matrix import Product, materialise, read_value
from .variable import Variable


@dataclass(frozen=True, eq=False)
class Derived:
    """The recipe of some columns.

    Attributes
    ----------
    columns : mapping
        The observed values of every variable in the terms, treatments included.
    keep : sequence of int
        Which of the terms' columns are wanted.
    rowwise : bool
        Whether a row's value depends on that row alone, unlike ``I(w - w.mean())``.
    links_rows : bool
        Whether it depends on particular other rows, as in ``I(A @ w)``.
    """

    terms: Sequence[Product]
    expressions: Mapping[str, Expression]
    variables: Sequence[Variable]
    columns: Mapping[str, pd.Series]
    spec: ModelSpec | None
    keep: Sequence[int]
    rowwise: bool = True
    links_rows: bool = False

    @property
    def uses_covariates(self) -> bool:
        """Whether the columns depend on more than the treatment."""
        return not set(self.columns) <= {variable.name for variable in self.variables}

    @property
    def depends_on_rows(self) -> bool:
        """Whether the columns depend on more than a unit's own treatment."""
        return self.uses_covariates or not self.rowwise

    def fixed_columns(self) -> list[pd.Series]:
        """List the columns that are read but not redrawn."""
        assigned = {variable.name for variable in self.variables}
        return [column for name, column in self.columns.items() if name not in assigned]

    def take(self, rows: np.ndarray) -> Derived:
        """Keep some rows. A recipe that mixes rows still needs them all, so it stays whole."""
        if not self.rowwise:
            return self
        columns = {n: pd.Series(own.array[rows]) for n, own in self.columns.items()}
        return replace(self, columns=columns)

    def with_columns(self, keep: Sequence[int]) -> Derived:
        """Keep some of the columns."""
        return replace(self, keep=[self.keep[j] for j in keep])

    def probed(self, observed: np.ndarray) -> Derived:
        """Find out whether the recipe is `rowwise`, by trying it on a few rows."""
        if all(expression.code is None for expression in self.expressions.values()):
            return self
        values = np.array([variable.values for variable in self.variables])
        order = np.lexsort(values)
        step = max(1, len(order) // 64)
        floor = 1e-9 * np.abs(observed).max(axis=0)
        for rows in (order[:1], order[-1:], order[::-step], order[::step].repeat(2)):
            try:
                again = self.evaluate(values[:, rows], rows)
            except FRTError:
                return replace(self, rowwise=False)
            if not (np.abs(again - observed[rows]) <= floor).all():
                return replace(self, rowwise=False)
        return self

    def evaluate(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Build the columns from ``values[variable, i]``, given to row ``rows[i]``."""
        assigned = {v.name: (v, values[j]) for j, v in enumerate(self.variables)}
        columns = {
            name: _like(column, *assigned[name])
            if name in assigned
            else pd.Series(column.array.take(rows), copy=False)
            for name, column in self.columns.items()
        }
        factors = {
            text: read_value(text, expression.evaluate(columns), len(rows))
            for text, expression in self.expressions.items()
        }
        with np.errstate(all="ignore"):
            matrix = materialise(self.terms, factors, len(rows), self.spec).values
        matrix = matrix[:, self.keep]
        for value in factors.values():
            if value.levels is not None and self.spec is not None:
                matrix[value.levels.codes < 0] = np.nan
        return matrix


def _like(observed: pd.Series, variable: Variable, values: np.ndarray) -> pd.Series:
    """Give replicated values the observed column's type, where they fit it."""
    if variable.labels is not None and observed.dtype.kind in "biuf":
        return pd.Series(
            np.array(variable.labels, observed.dtype)[values.astype(np.intp)]
        )
    if variable.labels is not None:
        levels = pd.Categorical.from_codes(
            values.astype(np.intp), list(variable.labels), ordered=variable.ordered
        )
        return pd.Series(levels)
    if observed.dtype.kind in "biu":
        with np.errstate(invalid="ignore"):
            cast = values.astype(observed.dtype)
        if (cast == values).all():
            return pd.Series(cast, copy=False)
    return pd.Series(values, copy=False)

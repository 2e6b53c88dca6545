"""Terms that link a row to particular other rows, as ``I(A @ w)`` does to its neighbours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import FRTError
from .expression import Expression
from .matrix import read_value

Columns = Mapping[str, pd.Series]


class Links(NamedTuple):
    """The variables that a term `reads` in other rows, and those that name the `groups`."""

    reads: list[str]
    groups: list[str]


def find_links(expression: Expression, columns: Columns) -> Links | None:
    """Try a term on altered columns, to see whether it depends on which row is which.

    A summary of the whole sample, as in ``I(w > w.median())``, does not.
    """
    if expression.is_plain:
        return None
    columns = {name: columns[name] for name in expression.variables}
    if not columns or (value := _evaluate(expression, columns)) is None:
        return None
    order = np.random.default_rng(0).permutation(len(value))

    def moved(name: str) -> pd.Series:
        return pd.Series(columns[name].array[order])

    def gives(
        changed: Columns, expected: np.ndarray, rows: slice = slice(None)
    ) -> bool:
        found = _evaluate(expression, {**columns, **changed})
        if found is None or found.shape != expected.shape:
            return False
        return np.allclose(found[rows], expected[rows], 1e-9, 1e-9 * np.ptp(value))

    # Only its groups matter to a variable whose labels can be exchanged.
    groups = [
        name for name in columns if gives({name: _relabelled(columns[name])}, value)
    ]
    if not groups and gives({name: moved(name) for name in columns}, value[order]):
        return None

    def reaches_others(name: str) -> bool:
        """Change a variable in every other row, and look at the rows between."""
        column, parity = columns[name], np.arange(len(value)) % 2
        changes = (column.where(parity == k, _relabelled(column)) for k in (0, 1))
        return not all(
            gives({name: c}, value, np.s_[k::2]) for k, c in enumerate(changes)
        )

    reads = [name for name in columns if name not in groups and reaches_others(name)]
    return Links(reads, groups) if reads else None


def _evaluate(expression: Expression, columns: Columns) -> np.ndarray | None:
    rows = len(next(iter(columns.values())))
    try:
        value = read_value(expression.text, expression.evaluate(columns), rows)
    except FRTError:
        return None
    return value.numbers if value.levels is None else 1.0 * value.levels.codes


def _relabelled(column: pd.Series) -> pd.Series:
    """Give each distinct value the label of the next."""
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return pd.Series(labels.take((codes + 1) % len(labels)))

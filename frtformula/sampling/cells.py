"""A table of the treatment's columns, where they depend on the row as well as the code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..formula.derived import Derived
from .sampler import Sampler

# The most numbers in a table, beyond a few for each row: 128 MiB.
_LARGEST = 2**24


@dataclass(frozen=True, eq=False)
class ColumnTable:
    """Rows of one `cell` get the same columns from a code: ``table[cell, code, term]``."""

    cell: np.ndarray
    table: np.ndarray

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        derived: Derived | None,
        w: np.ndarray,
        used: np.ndarray | slice,
    ) -> ColumnTable | None:
        """Evaluate the columns once for each code and cell, if there are not too many."""
        if sampler.support is None or (derived is not None and not derived.rowwise):
            return None
        keys = [] if sampler.period is None else [sampler.period[used]]
        cell = np.zeros(len(w), np.int64)
        for key in [*keys, *(derived.fixed_columns() if derived else ())]:
            codes, levels = pd.factorize(key, use_na_sentinel=False)
            cell = pd.factorize(cell * len(levels) + codes)[0]
        examples, count = np.unique(cell, return_index=True)[1], len(sampler.support)
        if len(examples) * count * w.shape[1] > max(_LARGEST, 4 * w.size):
            return None
        rows = examples.repeat(count)
        own = rows if isinstance(used, slice) else used[rows]
        values = sampler.decode(np.tile(np.arange(count), len(examples)), own)
        if derived is not None:
            values = derived.evaluate(values.T, rows)
        return cls(cell, np.ascontiguousarray(values).reshape(len(examples), count, -1))

"""Many outcomes that are plain columns of numbers, read and checked together.

A column that gives any cause for doubt leaves the block, and is read on its own.
"""

from collections.abc import Collection

import numpy as np

from .codes import is_code
from .dataset import Dataset

_FEWEST = 16


class OutcomeBlock:
    """``values[places[name]]`` is a column with no missing value."""

    def __init__(self, dataset: Dataset, names: Collection[str] = ()) -> None:
        own = (
            [n for n in names if n in dataset.plain_numbers]
            if len(names) >= _FEWEST
            else []
        )
        self.values = dataset.block(own) if own else np.empty((0, 0))
        has_gaps = np.isnan(self.values.min(axis=1, initial=0.0))
        self.places = {name: k for k, name in enumerate(own) if not has_gaps[k]}

    def use_rows(self, kept: np.ndarray) -> None:
        """Keep some rows, and the columns that vary there, with no code or extreme value."""
        if not self.places:
            return
        if not kept.all():
            self.values = self.values.compress(kept, axis=1)
        lows, highs = self.values.min(axis=1).tolist(), self.values.max(axis=1).tolist()
        self.places = {
            name: k
            for name, k in self.places.items()
            if (low := lows[k]) < (high := highs[k])
            and 1e-100 <= max(high, -low) <= 1e100
            and not (is_code(low) or is_code(high))
        }

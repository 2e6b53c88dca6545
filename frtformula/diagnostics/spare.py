"""The columns of the user's data that could label groups, in the formula or not."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ..errors import FRTError
from ..formula.source import Source
from ..linear.groups import Groups
from .habits import is_named_as_id

# On wide data, only this many columns are read, those named as identifiers first.
_MOST_READ, _MOST_FOUND, _GLANCE = 200, 24, 256


class Spare:
    """Reads columns on the rows `kept`. It is not stored, for it holds the user's data."""

    def __init__(self, source: Source, kept: np.ndarray) -> None:
        self._source, self._rows = source, np.flatnonzero(kept)

    def groupings(self, skip: Collection[str] = ()) -> Iterator[Groups]:
        """Yield the columns of labels or whole numbers in which values repeat."""
        names = [name for name in self._source.names if name not in skip]
        names.sort(key=lambda name: not is_named_as_id(name))
        found = (self._grouping(name) for name in names[:_MOST_READ])
        return itertools.islice(filter(None, found), _MOST_FOUND)

    def _grouping(self, name: str) -> Groups | None:
        try:
            column = self._source.column(name)
        except FRTError:
            return None
        if column.dtype.kind == "f":
            glance = column.to_numpy()[self._rows[:: len(self._rows) // _GLANCE + 1]]
            if not (glance == np.round(glance)).all():
                return None
        codes, labels = pd.factorize(column.array[self._rows], sort=False)
        if codes.min() < 0 or not 1 < len(labels) <= 0.75 * len(codes):
            return None
        return Groups(name, codes, pd.Index(labels))

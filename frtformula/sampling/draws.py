"""A range of replicates, which is what a worker is given to score."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels.workspace import Workspace
from ..streams import Purpose, key_from
from .batch import Tilt
from .replicates import Replicates, Tiles


@dataclass(frozen=True)
class Draws:
    """`size` consecutive replicates, from number `first` on."""

    key: int
    first: int
    size: int
    work: Workspace
    tilt: Tilt | None = None

    @property
    def range(self) -> slice:
        """Their places among all replicates."""
        return slice(self.first, self.first + self.size)

    def batches(
        self, replicates: Replicates, held: int = 1, fused: bool = False
    ) -> Iterator[Tiles]:
        """Pass over them, a batch at a time."""
        return replicates.batches(
            self.key, self.first, self.size, self.work, self.tilt, held, fused
        )


def expected_columns(replicates: Replicates, size: int) -> np.ndarray:
    """Give each row's mean of the treatment's columns; by simulation if need be."""
    known = replicates.expected()
    if known is not None:
        return known
    totals, count = np.zeros((2, replicates.nobs, replicates.terms))
    draws = Draws(key_from(0, Purpose.OUTCOME_LEARNER), 0, size, Workspace())
    for batch in draws.batches(replicates):
        for start, tile in batch.rows():
            rows, finite = slice(start, start + tile.shape[2]), np.isfinite(tile)
            totals[rows] += np.where(finite, tile, 0).sum(axis=(1, 3)).T
            count[rows] += finite.sum(axis=(1, 3)).T
    return replicates.unsort(totals / np.maximum(count, 1))

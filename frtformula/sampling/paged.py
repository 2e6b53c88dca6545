"""Samplers that make their replicates a page at a time."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..formula.variable import Variable
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..linear.groups import Groups, by_unit
from .batch import Batch
from .sampler import Sampler, to_tile


class Paged(Sampler):
    """A page's size depends on the data alone, so batches do not change replicates.

    `observed` is the data's own assignment, ``[unit, variable]``, with codes for labels.
    """

    whole = True

    def __init__(self, variables: Sequence[Variable], clusters: Groups | None) -> None:
        values = np.column_stack([variable.values for variable in variables])
        self.observed = by_unit(values, clusters)
        self.units, self.width = self.observed.shape
        self.unit_of_row = None if clusters is None else clusters.codes
        if self.width == 1 and (labels := variables[0].labels) is not None:
            self.support = np.arange(len(labels), dtype=float)[:, None]
            self.codes = variables[0].values.astype(np.intp)

    @property
    def page_size(self) -> int:
        """The number of replicates on a page."""
        return 128 if self.units <= 2048 else LANES

    @abstractmethod
    def page(self, key: int, number: int, work: Workspace) -> np.ndarray:
        """Make one page: ``[replicate, unit, variable]``."""

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        if start == 0:
            size, count = self.page_size, batch.groups * LANES
            numbers = range(batch.first // size, -(-(batch.first + count) // size))
            pages = np.concatenate(
                [self.page(batch.key, n, batch.work) for n in numbers]
            )
            batch.memo[self] = pages[batch.first % size :][:count]
        for j, tile in enumerate(out):
            tile[...] = to_tile(batch.memo[self][:, start : start + out.shape[2], j])

"""Treatment histories, which are permuted across the units of a panel."""

from collections.abc import Sequence

import numpy as np

from ..formula.variable import Variable
from ..linear.groups import Groups
from .permutation import Permutation
from .support import Direction


class HistoryPermutation(Permutation):
    """A code stands for ``histories[code, period, variable]``.

    `scores` ranks the histories for a confounder to tilt.
    """

    def __init__(
        self,
        histories: np.ndarray,
        scores: Direction,
        *,
        codes: np.ndarray,
        period: np.ndarray,
        blocks: np.ndarray,
        units: Groups,
    ) -> None:
        super().__init__(
            (), np.arange(len(histories))[:, None] * 1.0, codes, blocks, units
        )
        self.histories, self.period, self._direction = histories, period, scores

    def decode(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        assert self.period is not None
        return self.histories[codes, self.period[rows]]

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        return [self._direction]

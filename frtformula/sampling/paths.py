"""Whole paths of treatment, which change places among the units of a panel."""

from collections.abc import Sequence

import numpy as np

from ..formula.variable import Variable
from ..linear.groups import Groups
from .permutation import Permutation
from .support import Direction


class Paths(Permutation):
    """A code stands for ``paths[code, period, variable]``.

    `scores` ranks the paths for a confounder to tilt.
    """

    def __init__(
        self,
        paths: np.ndarray,
        scores: Direction,
        *,
        codes: np.ndarray,
        period: np.ndarray,
        blocks: np.ndarray,
        units: Groups,
    ) -> None:
        super().__init__((), np.arange(len(paths))[:, None] * 1.0, codes, blocks, units)
        self.paths, self.period, self._direction = paths, period, scores

    def decode(self, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        assert self.period is not None
        return self.paths[codes, self.period[rows]]

    def directions(self, variables: Sequence[Variable]) -> list[Direction]:
        return [self._direction]

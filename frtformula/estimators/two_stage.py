"""Two-stage least squares, with the assigned treatment as the instrument."""

from functools import cached_property

import numpy as np

from ..linear.span import norms
from ..support import LINEAR, Feature, Hint
from .least_squares import LeastSquares


class TwoStage(LeastSquares):
    """The effect of each outcome's dose. An outcome without one gets least squares."""

    name = "two-stage least squares"
    estimand = "a constant effect of the dose received"
    supports = LINEAR - {Feature.RATIO, Feature.POWER, Feature.PAIRWISE}
    supports |= {Feature.ESTIMAND, Feature.LARGE_TABLE}
    hints = dict.fromkeys(
        [Feature.POWER, Feature.PAIRWISE],
        Hint("the data leave unknown each unit's dose under other assignments"),
    )

    @cached_property
    def maps(self) -> np.ndarray:
        maps = [self.fit.inverse] * len(self.fit.flat)
        for k, dose in self.fit.dose_residuals.items():
            first_stage = self.fit.u.T @ dose
            moves = norms(first_stage) > 1e-10 * norms(dose)
            maps[k] = np.linalg.pinv(first_stage) * np.where(moves, 1, np.nan)[:, None]
        return np.array(maps)

    def residuals(self, k: int) -> np.ndarray:
        if (dose := self.fit.dose_residuals.get(k)) is None:
            return super().residuals(k)
        return self.fit.r[:, k] - dose @ self.excess[:, k] / self.fit.y_norm[k]

    def _unexplained(self) -> np.ndarray:
        squares = self.fit.rest.copy()
        for k in self.fit.dose_residuals:
            squares[k] = np.sum(self.residuals(k) ** 2)
        return squares

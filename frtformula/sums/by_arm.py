"""Each replicate's sums of any columns over the rows of each arm."""

import numpy as np

from ..errors import FRTError
from ..linear.covariates import Covariates
from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from .row_projection import RowProjection


class ArmSums:
    """Adds up ``columns[row, column]``, as ``[arm, column, replicate]``.

    With two values the arms are the lower and the higher. Otherwise they are the sampler's
    codes: the treatment's levels, or in a panel its distinct histories. `arm` has each row's.
    """

    def __init__(
        self, replicates: Replicates, w: np.ndarray, columns: np.ndarray
    ) -> None:
        if not replicates.draws_two_values(w):
            if replicates.sampler.support is None:
                raise FRTError(
                    "This statistic compares arms, but the assignment draws numbers. Use the "
                    "default statistic, a design such as Complete, or a model such as Probit."
                )
            replicates, w = replicates.of_arms()
        self.arm = (w == w.max()) @ np.arange(1, w.shape[1] + 1)
        intercept = Covariates.intercept(len(w))
        self._projection = RowProjection(
            Regression(w, w, intercept, 0.0), replicates, columns
        )
        self._total = columns.sum(axis=0)[:, None]
        # The projection takes off the observed mean of w, and scales it.
        share = (w.mean(axis=0) - w.min()) / np.ptp(w)
        self._offset = share[:, None, None] * self._total
        self._unit = self._projection.standard.T * np.ptp(w)
        self.observed = self._with_first_arm(((w == w.max()).T @ columns)[:, :, None])

    def _with_first_arm(self, others: np.ndarray) -> np.ndarray:
        return np.concatenate([[self._total - others.sum(axis=0)], others])

    def __call__(self, draws: Draws) -> np.ndarray:
        inner = self._projection.moments(draws).inner
        sums = np.empty_like(inner)
        for j, row in enumerate(self._unit):  # It is triangular.
            sums[j] = (inner[j] - np.tensordot(row[:j], sums[:j], 1)) / row[j]
        return self._with_first_arm(sums + self._offset)

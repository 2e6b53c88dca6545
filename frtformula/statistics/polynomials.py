"""A studentised statistic as a function of the effect under test.

On ``y - shift * dose``, an estimate is linear in the shift and its variance is quadratic. So
five numbers give the statistic at every effect: the estimates for y and for the dose, and
their variances and covariance, in the order (y, dose, yy, y-dose, dose-dose). They are scaled
so that a perfect fit has an estimate near 1, since rounding is judged against that.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..sampling.batch import Draws
from .base import Statistic
from .linear import directed
from .studentised import Studentised


def t_at(polynomials: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
    """Give the t statistic when the effect is the null's plus `shift`."""
    y, dose, yy, cross, dd = polynomials
    variance = np.maximum(yy + shift * (shift * dd - 2 * cross), 0)
    return (y - shift * dose) / np.sqrt(
        variance + 1e-22
    )  # The floor makes 0 / 0 into 0.


def without_rounding(polynomials: np.ndarray) -> np.ndarray:
    """Let a replicate that repeats the data fit their dose exactly."""
    polynomials[3:, polynomials[4] < 1e-13 * polynomials[1] ** 2] = 0
    return polynomials


class Polynomial(Studentised):
    """A statistic of one term, whose one pass also gives its confidence interval.

    If it `keeps_polynomials`, they add so little to the test that the test stores them.
    """

    observed_polynomials: np.ndarray
    keeps_polynomials: bool = True

    def for_interval(self, statistic: Statistic) -> "Polynomial":
        """Give an evaluator of the `statistic` whose polynomials hold near the estimate."""
        setting, estimates = self.setting, self.estimator.estimates[0]
        if setting.fit.rest.min() >= 1e-6 or not np.isfinite(estimates).all():
            return self
        # So far from the null hypothesis, the variances would cancel.
        centred = statistic._prepare(setting.select(range(len(estimates)), estimates))
        assert isinstance(centred, Polynomial)
        return centred

    @abstractmethod
    def with_polynomials(self) -> Callable[[Draws], tuple[np.ndarray, np.ndarray]]:
        """Prepare the replicates' scores, and their ``[5, outcome, replicate]``."""

    def score(
        self, polynomials: np.ndarray, shift: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Turn polynomials into scores."""
        return directed(t_at(polynomials, shift), self.setting.sign)

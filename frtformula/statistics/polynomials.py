"""A studentised statistic as a function of the effect under test.

On ``y - shift * dose``, an estimate is linear in the shift and its variance is quadratic. So
five numbers give the statistic at every effect: the estimates for y and for the dose, and
their variances and covariance, in the order (y, dose, yy, y-dose, dose-dose).
"""

from abc import abstractmethod

import numpy as np

from ..sampling.batch import Draws
from .linear import directed
from .studentised import Studentised


def t_at(polynomials: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
    """Give the t statistic when the effect is the null's plus `shift`."""
    y, dose, yy, cross, dd = polynomials
    variance = np.maximum(yy + shift * (shift * dd - 2 * cross), 0)
    return (y - shift * dose) / np.sqrt(
        variance + 1e-22
    )  # The floor makes 0 / 0 into 0.


class Polynomial(Studentised):
    """A statistic of one term, whose one pass also gives its confidence interval."""

    def start(self) -> None:
        """Set the observed score and polynomials."""
        self.observed_polynomials = self.polynomials(None)
        self.tie(self.score(self.observed_polynomials)[:, 0], self.setting.fit.rest)

    @abstractmethod
    def _polynomials(self, draws: Draws | None) -> np.ndarray:
        """Give ``[5, outcome, replicate]`` in the outcomes' units; for None, the data's."""

    def polynomials(self, draws: Draws | None) -> np.ndarray:
        """Give them in units of about the standard error, in which rounding is judged."""
        fit, out = self.setting.fit, self._polynomials(draws)
        unit = (fit.y_norm * fit.inverse[0, 0])[:, None]
        out[:2] /= unit
        out[2:] /= unit**2
        # A replicate that repeats the data fits their dose exactly, but for rounding.
        out[3:, out[4] < 1e-13 * out[1] ** 2] = 0
        return out

    def score(
        self, polynomials: np.ndarray, shift: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Turn polynomials into scores."""
        return directed(t_at(polynomials, shift), self.setting.sign)

    def scores(self, draws: Draws) -> np.ndarray:
        return self.score(self.polynomials(draws))

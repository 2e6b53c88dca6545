"""Sums of scores divided by their own sandwich variance."""

import numpy as np

from ..sums.fits import whiten
from .base import Evaluator
from .linear import directed

# Past this, a t statistic is a perfect fit's rounding, and all such are tied.
HUGE = 1e5


class Studentised(Evaluator):
    """A statistic that is divided by each replicate's own standard error."""

    studentised = True

    def studentise(self, total: np.ndarray, meat: np.ndarray) -> np.ndarray:
        """Give the directed t, or with several terms the root of the Wald statistic."""
        if len(total) == 1:  # The floor makes 0 / 0 into 0.
            return directed(total[0] / np.sqrt(meat[0, 0] + 1e-22), self.setting.sign)
        z = whiten(meat, total, 1e-12 * np.einsum("jj...->j...", meat))[0]
        wald = np.sqrt((z**2).sum(axis=0))
        return np.where((total == 0).all(axis=0), 0.0, wald)

    def tie(self, observed: np.ndarray, rest: np.ndarray | float) -> None:
        """Set the observed score, given the share of the outcome left unexplained."""
        fit = self.setting.fit
        rounding = 1e-9 + 10 * fit.delta * np.sqrt(fit.nobs / np.maximum(rest, 1e-12))
        self.tie_within(observed, np.minimum(rounding, 0.01) * (1 + np.abs(observed)))
        self.low = np.where(observed < -HUGE, -np.inf, np.minimum(self.low, HUGE))
        self.high = np.where(observed > HUGE, np.inf, np.maximum(self.high, -HUGE))

    def report(self, scores: np.ndarray) -> np.ndarray:
        terms = self.setting.fit.terms
        return scores**2 / terms if terms > 1 else scores

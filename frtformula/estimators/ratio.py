"""The difference in a ratio of sums, such as clicks per view, by the delta method."""

from functools import cached_property

import numpy as np

from ..data.frame import Frame
from ..linear.regression import Doses
from ..sums.source import Influence
from ..support import EVERYTHING, Feature
from .two_stage import TwoStage


def linearise(frame: Frame, weights: np.ndarray | None) -> tuple[np.ndarray, Doses]:
    """Give Y with each ratio linearised, and the dose of each column, or None.

    If each unit of w adds tau to the ratio a / b, then a rises by ``tau * w * b``. So a
    ratio's dose is ``w * b``, linearised likewise, and two-stage least squares gives the
    difference of the ratios of sums.
    """
    y = frame.outcomes.y
    y = y.copy(order="K") if frame.outcomes.first("ratio") else y
    doses: list[np.ndarray | None] = [None] * y.shape[1]
    for outcome in frame.outcomes.tested:
        if (bottom := outcome.denominator) is None:
            continue
        k, products = outcome.columns[0], [*(frame.w.T * bottom)]
        if outcome.products is not None:
            products = [outcome.products[term] for term in frame.terms]
        tops = np.column_stack([y[:, k], *products])
        mean = np.average(bottom, weights=weights)
        parts = (tops - np.outer(bottom, np.average(tops, 0, weights) / mean)) / mean
        y[:, k], doses[k] = parts[:, 0], parts[:, 1:]
    return y, doses


class Ratio(TwoStage):
    """Two-stage least squares on linearised ratios, which always have the sandwich variance."""

    name = "the ratio estimator"
    estimand = "a constant change in a ratio of sums"
    supports = EVERYTHING - {Feature.RECEIVED, Feature.NUISANCE}

    def _influence(self, k: int) -> Influence:
        """Allow for each row's part in the pooled ratio, about which Y is linearised."""
        fit, span = self.fit, self.fit.x.span
        if (bottom := self.setting.ratios.get(self.setting.outcomes[k])) is None:
            return super()._influence(k)
        left = (fit.y[:, k] - fit.doses[k] @ self.excess[:, k]) / fit.y_norm[k]
        total = span.weights @ bottom * (fit.nobs / len(bottom))
        slope = span.scaled(bottom) @ fit.u / total
        return Influence(self.residuals(k), (span.weights * left, slope))

    @cached_property
    def std_errors(self) -> np.ndarray:
        ratios, names = self.setting.ratios, self.setting.outcomes
        is_robust = [self._robust or name in ratios for name in names]
        return np.where(is_robust, self._robust_std_errors(), self.classical_std_errors)

"""What an effect does to an outcome with two values: it changes a rate, and flips rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..setting import Setting


@dataclass(frozen=True, eq=False)
class BinaryOutcome:
    """One outcome, which is `low` or ``low + width``, and the treatment's doses.

    Attributes
    ----------
    mean, slope : float
        The share of high values, and its estimated change with a unit of the dose.
    doses, shares : ndarray
        The observed doses, less the `lowest`, and the weight of each.
    """

    low: float
    width: float
    mean: float
    slope: float
    lowest: float
    doses: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, setting: Setting, estimate: float) -> BinaryOutcome | None:
        """Describe the setting's one outcome, if it has two values."""
        fit, source = setting.fit, setting.source
        if setting.ratios or not (ends := source.two_values(fit, setting.outcomes[0])):
            return None
        (low, high), (doses, weights) = ends, source.doses(fit)
        mean = np.average(fit.unshifted[:, 0], weights=fit.weights)
        width, lowest = high - low, doses.min()
        shares = weights / weights.sum()
        return cls(
            low,
            width,
            (mean - low) / width,
            estimate / width,
            lowest,
            doses - lowest,
            shares,
        )

    @property
    def baseline(self) -> float:
        """The rate at the lowest dose."""
        return float(np.clip(self.mean - self.slope * (self.shares @ self.doses), 0, 1))

    @property
    def possible(self) -> tuple[float, float]:
        """The effects between which the rate stays within 0 and 1 at every observed dose."""
        unit = self.width / self.doses.max()
        return -self.baseline * unit, (1 - self.baseline) * unit

    def redrawn(
        self, y: np.ndarray, doses: np.ndarray, effect: float, uniforms: np.ndarray
    ) -> np.ndarray:
        """Give `y` as it might have been under ``doses[row, replicate]``, with this effect.

        Rows flip at random: first to undo the estimated effect, and then to add the new one.
        The others keep their value, and so their relation to covariates and clusters.
        """
        is_high, centred = y > self.low, self.doses - self.shares @ self.doses
        trend = (self.shares * centred) @ is_high / (self.shares @ centred**2)
        rates, undone = self.mean + trend * centred, -self.slope * self.doses
        untreated = _flipped(
            is_high[:, None], rates[:, None], undone[:, None], uniforms[0]
        )
        doses = doses - self.lowest
        exposure = self.shares * np.abs(doses).mean(axis=1) + 1e-300
        rate = np.average(untreated.mean(axis=1), weights=exposure)
        treated = _flipped(untreated, rate, effect / self.width * doses, uniforms[1])
        return self.low + self.width * treated

    def scales(self, effect: float) -> tuple[float, float]:
        """Give the standard deviations of the estimate and of its replicates, at an effect.

        They are for large samples, and relative to the replicates of the observed residuals.
        """

        def variances(slope: float) -> np.ndarray:
            rates = (self.baseline + slope * self.doses).clip(0, 1)
            return rates * (1 - rates)

        mean_dose, slope = self.shares @ self.doses, effect / self.width
        leverage = self.shares * (self.doses - mean_dose) ** 2
        pooled = self.baseline + slope * mean_dose
        own = [np.average(variances(slope), weights=leverage), pooled * (1 - pooled)]
        observed = max(self.shares @ variances(self.slope), 1e-300)
        estimate, replicates = np.sqrt(np.clip(own, 0, None) / observed)
        return estimate, replicates


def _flipped(
    is_high: np.ndarray,
    rate: np.ndarray | float,
    change: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Move a rate by `change` on average, by flipping rows in that direction only."""
    rises, falls = uniforms * (1 - rate) < change, uniforms * rate < -change
    return np.where(is_high, ~falls, rises)

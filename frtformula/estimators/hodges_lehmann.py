"""The estimator of Hodges and Lehmann (1963), which goes with a rank test."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from ..setting import Setting
from .base import Estimator
from .choose import least_squares

# From an outcome's place and an effect to the rank scores of what that effect leaves.
Scores = Callable[[int, float], np.ndarray]
# With fewer rows, the t statistic moves in steps that matter.
_SMOOTH = 5000


def median_slope(w: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Give a slope that resists outliers, and about its standard error, from random pairs."""
    pairs = np.random.default_rng(0).integers(len(w), size=(2, 20_000))
    run = w[pairs[0]] - w[pairs[1]]
    differs = np.abs(run) > 1e-12 * np.ptp(w)
    slopes = (y[pairs[0]] - y[pairs[1]])[differs] / run[differs]
    low, middle, high = (
        np.quantile(slopes, [0.25, 0.5, 0.75]) if len(slopes) else [0] * 3
    )
    return middle, (high - low) / np.sqrt(len(w))


class HodgesLehmann(Estimator):
    """The constant effect at which the treatment has no relation to the ranks.

    For two arms it is the median of the differences between a treated and a control outcome.
    Its standard error is Lehmann's (1963), from the effects at which t is -1.96 and 1.96.
    """

    name = "Hodges and Lehmann's"
    estimand = "a constant effect"

    def __init__(self, setting: Setting, scores: Scores) -> None:
        super().__init__(setting)
        self._scores, self._plain = scores, least_squares(setting, robust=True)

    def _t(self, k: int, effect: float) -> float:
        """Give the t statistic on the ranks, turned so that it falls as the effect rises."""
        fit, clusters = self.setting.fit, self.setting.clusters
        r = fit.x.span.residual(self._scores(k, effect)[:, None])[:, 0]
        total = fit.u[:, 0] @ r
        if abs(total) <= 1e-11 * np.sqrt(r @ r) or r @ r < 1e-18:
            return 0.0
        variance = r @ r / (fit.df + 1)
        if clusters is not None:
            variance = np.sum(clusters.sums(fit.u[:, 0] * r) ** 2)
        return total / np.sqrt(variance) * np.sign(self._plain.maps[k, 0, 0])

    @cached_property
    def _resistant_scales(self) -> list[float]:
        fit = self.setting.fit
        return [median_slope(fit.w[:, 0], y)[1] for y in fit.unshifted.T]

    def _crossing(self, k: int, level: float) -> float:
        """Find the middle of the effects at which t passes a `level`; NaN if it never does."""
        from scipy.optimize import brentq

        start, unit = (
            self._plain.estimates[0, k],
            self._plain.classical_std_errors[0, k],
        )
        t, unit = cache(partial(self._t, k)), unit or abs(start) or 1.0
        for reach in (3, 30, 1e3, 1e6) if np.isfinite(start) else ():
            ends = start - reach * unit, start + reach * unit
            if t(ends[0]) > level > t(ends[1]):
                break
        else:
            return np.nan
        fit = self.setting.fit
        # Outliers swell the standard error of least squares, but not this estimator's.
        # The resistant scale is 0 if most outcomes are tied.
        unit = np.clip(self._resistant_scales[k] or unit, 1e-15 * unit, unit)
        is_smooth = fit.nobs >= _SMOOTH
        margins = [0.0] if is_smooth or level else [-1e-9, 1e-9]
        tolerance = unit * (1e-6 if level or is_smooth else 1e-12)
        roots = [
            brentq(
                lambda x, own=own: t(x) - level - own,
                *ends,
                xtol=tolerance,
                maxiter=500,
            )
            for own in margins
        ]
        # Tied outcomes put the jump at a round number, which the search only comes near.
        return (
            round(float(np.mean(roots)), -int(np.ceil(np.log10(4 * tolerance)))) + 0.0
        )

    def _crossings(self, level: float) -> np.ndarray:
        return np.array(
            [[self._crossing(k, level) for k in range(len(self.setting.outcomes))]]
        )

    @cached_property
    def excess(self) -> np.ndarray:
        return self._crossings(0.0) - self.setting.fit.null

    @cached_property
    def std_errors(self) -> np.ndarray:
        return (self._crossings(-1.96) - self._crossings(1.96)) / 3.92

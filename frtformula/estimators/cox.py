"""Cox's estimate of a hazard ratio, which is reported beside the logrank test."""

import numpy as np
import pandas as pd

from ..linear.groups import Groups
from ..linear.span import independent_columns
from ..setting import Setting

# A factor with more levels than this gives strata, and not coefficients.
_MOST_LEVELS = 200
_STEPS = 20


def hazard_ratios(setting: Setting, outcome: str) -> np.ndarray:
    """Give the hazard ratio of each term, given the covariates and within any blocks."""
    fit, x = setting.fit, setting.all_covariates
    strata = setting.blocks or Groups.single(len(fit.w))
    for factor in x.absorbed:
        if factor.count > _MOST_LEVELS or not strata.varies(factor.codes).any():
            x, strata = x.without(factor), strata.crossed(factor)
    z = np.column_stack([fit.whole.w, x.dense().matrix])
    sizes = np.ptp(z, axis=0) + 1e-300
    z = (z - strata.expand(strata.means(z))) / sizes
    kept = independent_columns(z, np.full(z.shape[1], 1e-8))
    slopes = np.full(z.shape[1], np.nan)
    time, event = setting.survival[outcome].T
    slopes[kept] = _PartialLikelihood(
        z[:, kept], time, event, strata, fit.weights
    ).maximum()
    with np.errstate(over="ignore"):
        return np.exp(slopes / sizes)[fit.nuisance : fit.whole.terms]


def _running_sums(values: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Add up each stratum on its own, or one huge risk would swallow those of the next."""
    if stratum[0] == stratum[-1]:
        return values.cumsum(axis=0)
    return pd.DataFrame(values).groupby(stratum, sort=False).cumsum().to_numpy()


class _PartialLikelihood:
    """With Efron's rule for ties, as in R's survival and in lifelines."""

    def __init__(
        self,
        z: np.ndarray,
        time: np.ndarray,
        event: np.ndarray,
        strata: Groups,
        weights: np.ndarray,
    ) -> None:
        order = np.lexsort([-time, strata.codes])  # A risk set is then a run of rows.
        time, stratum = time[order], strata.codes[order]
        self._z, self._weights, self._event = z[order], weights[order], event[order] > 0
        is_new = np.append(True, (np.diff(time) != 0) | (np.diff(stratum) != 0))
        self._starts, self._tie = np.flatnonzero(is_new), is_new.cumsum() - 1
        self._stratum, self._stratum_of_tie = stratum, stratum[self._starts]
        self._first_rows = np.flatnonzero(np.diff(stratum, prepend=-1))
        # The k-th of d tied events leaves a share k / d of their risk out of the risk set.
        self._at = at = self._tie[self._event]
        counts = np.bincount(at)[at]
        self._share = (np.arange(len(at)) - np.searchsorted(at, at)) / counts
        self._mass = np.bincount(at, self._weights[self._event])[at] / counts

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values[row, column]`` over the risk set of each event."""
        tied = np.add.reduceat(values, self._starts)
        dying = np.add.reduceat(values * self._event[:, None], self._starts)
        running = _running_sums(tied, self._stratum_of_tie)
        return running[self._at] - self._share[:, None] * dying[self._at]

    def __call__(self, slopes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the log likelihood, its gradient and the information."""
        z, index, ties = self._z, self._z @ slopes, len(self._starts)
        index -= np.maximum.reduceat(index, self._first_rows)[self._stratum]
        risk, dying = self._weights * np.exp(index), self._weights * self._event
        sums = self._at_risk(risk[:, None] * np.column_stack([np.ones(len(z)), z]))
        means, steps = sums[:, 1:] / sums[:, :1], self._mass / sums[:, 0]
        forward = np.bincount(self._at, steps, ties)[::-1, None]
        hazard = _running_sums(forward, self._stratum_of_tie[::-1])[::-1, 0][self._tie]
        hazard -= (
            self._event * np.bincount(self._at, steps * self._share, ties)[self._tie]
        )
        expected = risk * hazard
        information = (z.T * expected) @ z - (means.T * self._mass) @ means
        value = dying @ index - self._mass @ np.log(sums[:, 0])
        return value, (dying - expected) @ z, information

    def maximum(self) -> np.ndarray:
        """Take Newton's steps. A slope that still grows at the end is infinite."""
        slopes = step = np.zeros(self._z.shape[1])
        value, gradient, information = self(slopes)
        for _ in range(_STEPS):
            step = np.linalg.lstsq(information, gradient, rcond=1e-13)[0]
            least = value - 1e-9 * abs(value)
            with np.errstate(all="ignore"):
                while not least <= (trial := self(slopes + step))[0] < np.inf:
                    step = step / 2
            if not np.isfinite(trial[2]).all():  # Some risks are beyond floating point.
                break
            slopes, (value, gradient, information) = slopes + step, trial
            if np.abs(step).max() < 1e-9:
                break
        return np.where(np.abs(step) > 0.1, np.copysign(np.inf, step), slopes)

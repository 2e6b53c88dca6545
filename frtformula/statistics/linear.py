"""What the statistics of a least-squares fit share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, stdtr

from ..linear.regression import Regression
from ..sampling.batch import Draws
from ..setting import Setting
from ..sums.fits import ReplicateFits
from ..sums.wide import WideProjection
from .base import Evaluator


def directed(values: np.ndarray, sign: int) -> np.ndarray:
    """Orient a signed statistic so that larger is more extreme."""
    return sign * values if sign else np.abs(values)


def log_t_tail(t: np.ndarray, df: float) -> np.ndarray:
    """Give log P(T > t), past the point where the probability underflows."""
    with np.errstate(all="ignore"):
        direct = np.log(stdtr(df, -t))
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * np.log(df * np.pi)
        far = constant - (df - 1) / 2 * np.log1p(t**2 / df) - np.log(t)
    return np.where(direct < -690, far, direct)


@dataclass(frozen=True)
class ResidualPath:
    """The outcome's residual under other effects, ``e + s * v``, and replicates' fits to it.

    v is the dose's residual, of length 1. e is the residual after the estimated effect;
    its squared length `rss` is 1, or 0 in a perfect fit, and ``e'v`` is `kappa`. The
    observed treatment has ``z = rho * s``, and a replicate ``z = alpha + beta * s`` with
    the sum of squares `c`. Where the dose is the treatment, rho is 1 and kappa is 0.
    """

    alpha: np.ndarray
    beta: np.ndarray
    c: np.ndarray
    rss: float = 1.0
    rho: float = 1.0
    kappa: float = 0.0


class Linear(Evaluator):
    """A function of the least-squares fit: the setting's, or a `fit` to scores of Y."""

    def __init__(self, setting: Setting, fit: Regression | None = None) -> None:
        super().__init__(setting)
        if fit is not None:
            self.residuals = fit.r
        fit = fit or setting.fit
        self._flat = fit.flat
        self.projection = WideProjection.of(
            fit, setting.replicates
        ) or setting.projection(fit.r)
        self.prepare()
        factor = (fit.triangle @ self.projection.standard).T[:, :, None]
        z = fit.z[:, :, None]
        self.observed = self._finish(
            ReplicateFits(z, factor, known_rest=fit.rest[:, None])
        )[:, 0]
        # Whatever the data's rounding could turn the observed fit into is a tie.
        length = np.sqrt((z**2).sum(axis=0))
        step = (
            np.where(length > 0, z / np.maximum(length, 1e-300), 1.0)
            * fit.delta[:, None]
        )
        stretch = 1 + fit.w_delta / np.diag(factor[:, :, 0]).min() ** 2
        nearby = [
            self._finish(ReplicateFits.of(z + side * step, factor * stretch**power))[
                :, 0
            ]
            for side in (-1, 1)
            for power in (-1, 1)
        ]
        ends = np.array([self.observed, *nearby])
        low, high = ends.min(axis=0), ends.max(axis=0)
        with np.errstate(invalid="ignore"):
            self.low = np.fmin(low, low - 1e-12 * (1 + np.abs(low)))
            self.high = np.fmax(high, high + 1e-12 * (1 + np.abs(high)))

    def prepare(self) -> None:
        """Set up whatever `score` needs."""

    @abstractmethod
    def score(self, fits: ReplicateFits) -> np.ndarray:
        """Give ``[outcome, replicate]``."""

    def _finish(self, fits: ReplicateFits) -> np.ndarray:
        flat = self._flat
        with np.errstate(all="ignore"):
            if not flat.any():
                return self.score(fits)
            # With nothing left to explain, every assignment fits as well as any other.
            return np.where(flat[:, None], 0 * fits.z[-1], self.score(fits))

    def scores(self, draws: Draws) -> np.ndarray:
        return self._finish(self.projection.fits(draws))

    def boundary(self, line: ResidualPath) -> tuple[np.ndarray, ...] | None:
        """Give (A, B, C) such that a replicate is extreme where A s^2 + B s + C >= 0.

        None means that the statistic has no such form.
        """
        return None

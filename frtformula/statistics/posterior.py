"""T_pos: minus the log posterior density of the treatment's coefficients at the null."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammaln

from ..arguments import one_of
from ..errors import FRTError
from .base import Evaluator, Setting, Statistic
from .laplace import Laplace
from .linear import Fits, Linear, log_t_tail
from .projection import log_determinant


@dataclass(frozen=True)
class Posterior(Statistic):
    """The statistic T_pos, under a linear, logistic or Poisson outcome model.

    The outcome model only gives power. The test is valid even if it is wrong.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
        "gaussian" is the same as ``statistic="posterior"``. The others are refitted
        for each replicate, with Laplace's approximation and a weak normal prior, and
        report their estimates on the log-odds or log scale.

    Examples
    --------
    >>> from frtformula import Posterior, frt
    >>> cups = {"said": [1, 1, 1, 1, 0, 0, 0, 0], "milk": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> logistic = Posterior(family="binomial")
    >>> result = frt("said ~ milk", cups, statistic=logistic, alternative="greater")
    >>> round(1 / result.pvalue)
    70
    """

    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"

    def __post_init__(self) -> None:
        one_of("family", self.family, ("gaussian", "binomial", "poisson"))

    def _prepare(self, setting: Setting) -> Evaluator:
        if self.family != "gaussian":
            return Laplace(setting, self.family)
        return _OneSided(setting) if setting.sign else _TwoSided(setting)

    def _require_shifts(self, purpose: str) -> None:
        if self.family != "gaussian":
            raise FRTError(
                f"{purpose} tests y - tau * w, which is no longer a {self.family} "
                "outcome. Use the default statistic for an effect on the scale of y."
            )


class _TwoSided(Linear):
    name = "T_pos (OLS)"
    # T_pos is t^2 / 2 - log(c) / 2, so an error of 0.4 in log c makes 5% into 6.4%.
    spread_limit = 0.4

    def score(self, fits: Fits) -> np.ndarray:
        df = self.setting.fit.df
        return np.log(fits.rest) * (-0.5 * df) - 0.5 * log_determinant(fits.factor)

    def report(self, scores: np.ndarray) -> np.ndarray:
        # The multivariate t density's constant, and the way back from standard units.
        fit = self.setting.fit
        df, q = fit.df, fit.terms
        constant = gammaln(df / 2) - gammaln((df + q) / 2) + q / 2 * np.log(np.pi)
        constant += np.log(np.diag(self.projection.standard)).sum()
        log_norm = np.where(fit.flat, -np.inf, np.log(fit.y_norm))
        return scores + (constant + q * log_norm)[:, None]

    def boundary(
        self, alpha: np.ndarray, beta: np.ndarray, c: np.ndarray, rss: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        # Extreme where the replicate's RSS is at most rss * c^(-1 / df).
        allowance = rss * np.expm1(-np.log(c) / self.setting.fit.df)
        return beta**2 - 1, 2 * alpha * beta, alpha**2 + allowance


class _OneSided(Linear):
    name = "T_pos (OLS, one-sided)"

    def score(self, fits: Fits) -> np.ndarray:
        return self.setting.sign * fits.t(self.setting.fit.df)

    def report(self, scores: np.ndarray) -> np.ndarray:
        return -log_t_tail(scores, self.setting.fit.df)

    def boundary(
        self, alpha: np.ndarray, beta: np.ndarray, c: np.ndarray, rss: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        sign = self.setting.sign
        return np.zeros(1), sign * (beta - 1), sign * alpha

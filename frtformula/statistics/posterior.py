"""T_pos: minus the log posterior density of the treatment's coefficients at the null."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammaln

from ..arguments import one_of
from ..estimators.glm import GeneralizedLinear
from ..kernels.logarithms import SMALL_SHARE, log_rest
from ..setting import Setting
from ..sums.fits import ReplicateFits, correlation, log_determinant
from ..support import EVERYTHING, Feature, Support
from .base import Evaluator, Statistic, declared
from .laplace import Laplace
from .linear import Linear, ResidualPath, log_t_tail

# Fewer scores do not repay the compiling of a kernel.
_MANY_SCORES = 200_000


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

    @property
    def _support(self) -> Support:
        own = GeneralizedLinear.supports
        if self.family == "gaussian":
            own = EVERYTHING - {Feature.ESTIMAND}
        return declared(f"Posterior({self.family!r})", own, GeneralizedLinear.hints)

    def _prepare(self, setting: Setting) -> Evaluator:
        if self.family != "gaussian":
            return Laplace(setting, self.family)
        return _OneSided(setting) if setting.sign else _TwoSided(setting)


class _TwoSided(Linear):
    # T_pos is t^2 / 2 - log(c) / 2, so an error of 0.4 in log c makes 5% into 6.4%.
    dispersion_limit = 0.4
    follows_coefficient = True

    def prepare(self) -> None:
        self.name = f"T_pos ({self.setting.method})"

    def score(self, fits: ReplicateFits) -> np.ndarray:
        fit = self.setting.fit
        factor, shift = -0.5 * fit.df, -0.5 * log_determinant(fits.factor)
        if fit.nuisance:  # They explain a share of the outcome, which is else 0.
            given = (
                np.log(fits.rest + (fits.z**2).sum(axis=0)) * (fit.df + fit.terms) / 2
            )
            return factor * np.log(fits.rest) + shift + given
        z = correlation(fits.z)
        if self.setting.size * len(z) < _MANY_SCORES:
            score = factor * np.log1p(-(z**2)) + shift
        elif not log_rest(
            np.ascontiguousarray(z), factor, shift, score := np.empty(z.shape)
        ):
            return score
        k, b = np.nonzero(z**2 > SMALL_SHARE)
        score[k, b] = factor * np.log(fits.rest[k, b]) + shift[b]
        return score

    def report(self, scores: np.ndarray) -> np.ndarray:
        # The multivariate t density's constant, and the way back from standard units.
        fit = self.setting.fit
        df, q = fit.df, fit.terms
        constant = gammaln(df / 2) - gammaln((df + q) / 2) + q / 2 * np.log(np.pi)
        constant += np.log(np.diag(self.projection.standard)).sum()
        log_norm = np.where(fit.flat, -np.inf, np.log(fit.y_norm))
        return scores + (constant + q * log_norm)[:, None]

    def boundary(self, line: ResidualPath) -> tuple[np.ndarray, ...]:
        # Extreme where the replicate's RSS is at most the observed one times c^(-1 / df).
        allowance = np.expm1(-np.log(line.c) / self.setting.fit.df)
        return (
            line.beta**2 - line.rho**2 + allowance * (1 - line.rho**2),
            2 * (line.alpha * line.beta + allowance * line.kappa),
            line.alpha**2 + allowance * line.rss,
        )


class _OneSided(Linear):
    is_t = follows_coefficient = True

    def prepare(self) -> None:
        self.name = f"T_pos ({self.setting.method}, one-sided)"

    def score(self, fits: ReplicateFits) -> np.ndarray:
        return self.setting.sign * fits.t(self.setting.fit.df)

    def report(self, scores: np.ndarray) -> np.ndarray:
        return -log_t_tail(scores, self.setting.fit.df)

    def boundary(self, line: ResidualPath) -> tuple[np.ndarray, ...]:
        sign = self.setting.sign
        return np.zeros(1), sign * (line.beta - line.rho), sign * line.alpha

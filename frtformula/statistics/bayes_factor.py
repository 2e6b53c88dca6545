"""T_BF: the Bayes factor under a conjugate normal prior on the effect."""

from dataclasses import dataclass

import numpy as np

from ..arguments import number
from ..setting import Setting
from ..sums.fits import ReplicateFits, log_determinant, whiten
from ..support import LINEAR, Feature
from .base import Evaluator, Statistic
from .linear import Linear, log_t_tail


@dataclass(frozen=True)
class BayesFactor(Statistic):
    """The log Bayes factor of a normal prior on the effect, against no effect.

    No statistic has more power on average over effects drawn from that prior.

    Parameters
    ----------
    scale : float, default 1.0
        The prior is ``N(0, (scale * sigma)**2)`` for each coefficient, where sigma
        is the outcome's error: `scale` is in those per unit of the treatment. For
        several arms, each difference between two arms has this prior. A one-sided
        test keeps one half of it.

    Examples
    --------
    >>> from frtformula import BayesFactor, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> statistic = BayesFactor(scale=0.01)
    >>> frt("earn ~ prize | age", data, statistic=statistic, rng=1).pvalue < 0.05
    True
    """

    scale: float = 1.0
    _supports = LINEAR - {Feature.NUISANCE}

    def __post_init__(self) -> None:
        number("scale", self.scale, 0)

    def _prepare(self, setting: Setting) -> Evaluator:
        return _LogBayesFactor(setting, float(self.scale))


class _LogBayesFactor(Linear):
    dispersion_limit = 0.2

    def __init__(self, setting: Setting, scale: float) -> None:
        self._scale = scale
        self.name = f"log Bayes factor (scale {scale:g})"
        super().__init__(setting)

    def prepare(self) -> None:
        fit, variable = self.setting.fit, self.setting.variables[0]
        covariance = np.eye(fit.terms)
        if (
            len(self.setting.variables) == 1
            and len(variable.labels or ()) == fit.terms + 1
        ):
            # Exchangeable arms, so that the baseline and the contrasts do not matter.
            table = self.setting.replicates.table
            if table is not None:
                back = np.linalg.pinv(table[1:] - table[0])
                covariance = back @ (covariance + 1) @ back.T / 2
        root = np.linalg.solve(self.projection.standard, np.linalg.cholesky(covariance))
        self._root = root * self._scale

    def score(self, fits: ReplicateFits) -> np.ndarray:
        # With b = K v and v standard normal, the posterior precision is I + K'CK.
        fit, sign = self.setting.fit, self.setting.sign
        loadings = np.einsum("jk,jlb->klb", self._root, fits.factor)
        precision = (
            np.einsum("klb,mlb->kmb", loadings, loadings)
            + np.eye(fit.terms)[:, :, None]
        )
        z, factor = whiten(precision, np.einsum("klb,lyb->kyb", loadings, fits.z), 0.0)
        shrunk, df = ReplicateFits.of(z, factor), fit.df + fit.terms
        log_factor = -0.5 * (
            log_determinant(factor) + df * np.log1p(-(z**2).sum(axis=0).clip(max=1))
        )
        if sign:
            log_factor += np.log(2) + log_t_tail(-sign * shrunk.t(df), df)
        return log_factor

"""The least-squares coefficient itself."""

import numpy as np

from ..setting import Setting
from ..sums.fits import ReplicateFits
from ..support import EVERYTHING, Feature
from .base import Evaluator, Statistic
from .linear import Linear, ResidualPath, directed


class Coefficient(Statistic):
    """``statistic="coefficient"``: the estimate, as in ri2 and ritest."""

    _supports = EVERYTHING - {Feature.SEVERAL_TERMS, Feature.NOMINAL, Feature.ESTIMAND}

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Coefficient(setting)


class _Coefficient(Linear):
    dispersion_limit = 0.2
    follows_coefficient = True

    def prepare(self) -> None:
        self.name = f"{self.setting.method} coefficient"

    def score(self, fits: ReplicateFits) -> np.ndarray:
        return directed(fits.z[0] / fits.factor[0, 0], self.setting.sign)

    def report(self, scores: np.ndarray) -> np.ndarray:
        return (
            scores * (self.setting.fit.y_norm * self.projection.standard[0, 0])[:, None]
        )

    def boundary(self, line: ResidualPath) -> tuple[np.ndarray, ...]:
        observed = line.rho * np.sqrt(line.c)
        if sign := self.setting.sign:
            return np.zeros(1), sign * (line.beta - observed), sign * line.alpha
        return line.beta**2 - observed**2, 2 * line.alpha * line.beta, line.alpha**2

"""The t or F statistic with a heteroskedasticity- or cluster-robust variance."""

import numpy as np

from ..estimators.choose import least_squares
from ..estimators.least_squares import small_sample
from ..sampling.batch import Draws
from ..setting import Setting
from ..sums.fits import PERFECT
from ..support import EVERYTHING, Feature
from .base import Evaluator, Statistic
from .linear import directed
from .studentised import Studentised


class Robust(Statistic):
    """``statistic="robust"``: HC1, or CR1 under a clustered assignment, as in Stata."""

    _supports = EVERYTHING - {Feature.NOMINAL}

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Robust(setting)


class _Robust(Studentised):
    follows_coefficient = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, least_squares(setting, robust=True))
        fit, clusters, source = setting.fit, setting.clusters, setting.source
        kind = "HC1" if clusters is None else "clustered"
        self.name = f"robust {'F' if fit.terms > 1 else 't'} ({kind})"
        self._correction = small_sample(fit, clusters)
        meat = source.meat(fit.u, fit.r - fit.u @ fit.z, clusters)
        self.tie(self._finish(fit.z, meat, fit.rest + fit.flat), fit.rest)
        self._sandwich = source.sandwich(fit, setting.replicates, clusters)

    def _finish(
        self, total: np.ndarray, meat: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        perfect = directed(np.copysign(np.inf, total[0]), self.setting.sign)
        scores = self.studentise(total, meat * self._correction)
        return np.where(
            np.isnan(rest), np.nan, np.where(rest < PERFECT, perfect, scores)
        )

    def scores(self, draws: Draws) -> np.ndarray:
        return self._finish(*self._sandwich(draws)[:3])

"""The estimate of any estimator that follows from sums by arm, as the statistic."""

from dataclasses import dataclass

import numpy as np

from ..estimators.from_sums import SumsEstimator
from ..sampling.batch import Draws
from ..setting import Setting
from ..support import Feature, Support
from .base import Evaluator, Statistic, declared
from .linear import directed
from .studentised import Studentised


@dataclass(frozen=True)
class Estimate(Statistic):
    """The estimate, studentised if `estimator` gives a variance. Summaries show `name`."""

    estimator: type[SumsEstimator]
    name: str

    @property
    def _support(self) -> Support:
        in_memory = self.estimator.supports - {Feature.PARTITIONS, Feature.LARGE_TABLE}
        return declared(self.name, in_memory, self.estimator.hints)

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Estimates(self.estimator(setting), self.name)


class _Estimates(Studentised):
    def __init__(self, estimator: SumsEstimator, name: str) -> None:
        super().__init__(estimator.setting, estimator)
        self.name, self._on_replicates = name, estimator.on_replicates
        fit, observed = self.setting.fit, self._finish(*estimator.observed)[:, 0]
        if estimator.observed[1] is not None:
            self.tie(observed, fit.rest)
        else:
            self.studentised, self.dispersion_limit = False, 0.2
            self.tie_within(
                observed, (1e-9 + fit.delta) * fit.y_norm * fit.inverse[0, 0]
            )

    def _finish(
        self, estimates: np.ndarray, variances: np.ndarray | None
    ) -> np.ndarray:
        if variances is None:
            return directed(estimates[0], self.setting.sign)
        fit = self.setting.fit
        unit = (fit.y_norm * fit.inverse[0, 0])[:, None]  # Rounding is judged in it.
        return self.studentise(estimates / unit, variances / unit**2)

    def scores(self, draws: Draws) -> np.ndarray:
        return self._finish(*self._on_replicates(draws))

"""The product of the treatment's residual and a learner's residual of the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.lanes import LANES
from ..learners import Learner, check_learner, cross_fit
from ..sampling.batch import Draws
from ..sampling.replicates import Tiles, expected_columns
from ..setting import Setting
from ..streams import Purpose, key_from
from ..sums.row_projection import mix
from ..sums.sandwich import Meat
from ..support import LINEAR, Feature
from .base import Evaluator, Statistic
from .studentised import Studentised


@dataclass(frozen=True)
class Residual(Statistic):
    """The studentised product of the treatment's and the outcome's residuals.

    The treatment's residual is taken from its mean under the assignment, and the
    outcome's from an out-of-sample prediction on the covariates of both formulas.
    The bias is then a product of two errors, and is small if either model is good.

    Parameters
    ----------
    learner : "forest" or scikit-learn regressor, default "forest"
        Predicts the outcome.

    Examples
    --------
    >>> from sklearn.linear_model import RidgeCV
    >>> from frtformula import Residual, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> statistic = Residual(learner=RidgeCV())
    >>> frt("earn ~ prize | age + educ", data, statistic=statistic, rng=1).pvalue < 0.05
    True
    """

    learner: Learner = "forest"
    _supports = LINEAR - {Feature.NUISANCE, Feature.WEIGHTS} | {Feature.ESTIMAND}

    def __post_init__(self) -> None:
        check_learner(self.learner)

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Product(setting, learnt_residuals(self.learner, setting))


def learnt_residuals(learner: Any, setting: Setting) -> np.ndarray:
    """Give the outcomes' centred residuals from out-of-sample predictions."""
    features, y = setting.all_covariates, setting.fit.y
    seed = key_from(setting.seed, Purpose.OUTCOME_LEARNER)
    residuals = y - np.array([cross_fit(learner, features, v, seed) for v in y.T]).T
    return residuals - residuals.mean(axis=0)


class _Product(Studentised):
    name = "residual product"
    tests_estimate = False

    def __init__(self, setting: Setting, residuals: np.ndarray) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.residuals = residuals / np.where(fit.flat, np.inf, fit.y_norm)
        self._meat = Meat(setting.replicates, setting.clusters, self.residuals)
        self._units = (
            fit.nobs if self._meat.last is None else int(self._meat.last.sum())
        )
        mean = expected_columns(setting.replicates, 2048)
        self._centre = mean[self._meat.rows].T[:, None, :, None]
        w = (fit.w - mean) @ fit.inverse
        meat = setting.source.meat(w, self.residuals, setting.clusters)
        self.tie(self._finish(w.T @ self.residuals, meat), 1.0)

    def _finish(self, total: np.ndarray, meat: np.ndarray) -> np.ndarray:
        centred = meat - total[:, None] * total / self._units
        return self.studentise(
            total, np.maximum(centred, 0) if len(total) == 1 else centred
        )

    def _residuals(
        self, batch: Tiles, total: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        for start, tile in batch.rows():
            rows = slice(start, start + tile.shape[2])
            out = mix(self.setting.fit.inverse, tile - self._centre[:, :, rows])
            total += (self._meat.outcomes[:, rows] @ out).transpose(0, 2, 1, 3)
            yield start, out

    def scores(self, draws: Draws) -> np.ndarray:
        parts = []
        for batch in self.setting.replicates.batches(draws):
            shape = self.setting.fit.terms, len(self.observed), batch.groups, LANES
            total = np.zeros(shape)
            meat = self._meat(
                self._residuals(batch, total), np.zeros(shape), draws.work
            )
            parts.append(self._finish(total, meat).reshape(shape[1], -1))
        return np.concatenate(parts, axis=1)[:, : draws.size]

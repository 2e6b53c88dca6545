"""The product of the treatment's residual and a learner's residual of the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..learners import Learner, check_learner, cross_fit
from ..sampling.replicates import Draws, Replicates, Tiles
from ..streams import Purpose, key_from
from ..sums.projection import mix
from .base import Evaluator, Setting, Statistic, require_plain
from .sandwich import observed_meat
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

    def __post_init__(self) -> None:
        check_learner(self.learner)

    def _prepare(self, setting: Setting) -> Evaluator:
        require_plain(setting, "Residual")
        return _Product(setting, learnt_residuals(self.learner, setting))


def learnt_residuals(learner: Any, setting: Setting) -> np.ndarray:
    """Give the outcomes' centred residuals from out-of-sample predictions."""
    features, y = setting.background, setting.fit.y
    seed = key_from(setting.seed, Purpose.OUTCOME_LEARNER)
    residuals = y - np.array([cross_fit(learner, features, v, seed) for v in y.T]).T
    return residuals - residuals.mean(axis=0)


def expected_columns(replicates: Replicates, size: int) -> np.ndarray:
    """Give each row's mean of the treatment's columns; by simulation if need be."""
    known = replicates.expected()
    if known is not None:
        return known
    totals, count = np.zeros((2, replicates.nobs, replicates.terms))
    draws = Draws(key_from(0, Purpose.OUTCOME_LEARNER), 0, size, Workspace())
    for batch in draws.batches(replicates):
        for start, tile in batch.rows():
            rows, finite = slice(start, start + tile.shape[2]), np.isfinite(tile)
            totals[rows] += np.where(finite, tile, 0).sum(axis=(1, 3)).T
            count[rows] += finite.sum(axis=(1, 3)).T
    return replicates.unsort(totals / np.maximum(count, 1))


class _Product(Studentised):
    name = "residual product"
    own_estimates = False

    def __init__(self, setting: Setting, residuals: np.ndarray) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.use(residuals / np.where(fit.flat, np.inf, fit.y_norm))
        mean = expected_columns(setting.replicates, 2048)
        self._centre = mean[self.rows].T[:, None, :, None]
        w = (fit.w - mean) @ fit.inverse
        meat = observed_meat(w, self.residuals, setting.clusters)
        self.tie(self._finish(w.T @ self.residuals, meat), 1.0)

    def _finish(self, total: np.ndarray, meat: np.ndarray) -> np.ndarray:
        centred = meat - total[:, None] * total / self.pieces
        return self.studentise(
            total, np.maximum(centred, 0) if len(total) == 1 else centred
        )

    def _residuals(
        self, batch: Tiles, total: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        for start, tile in batch.rows():
            rows = slice(start, start + tile.shape[2])
            out = mix(self.setting.fit.inverse, tile - self._centre[:, :, rows])
            total += (self.outcomes[:, rows] @ out).transpose(0, 2, 1, 3)
            yield start, out

    def scores(self, draws: Draws) -> np.ndarray:
        parts = []
        for batch in draws.batches(self.setting.replicates):
            shape = (self.setting.fit.terms, len(self.outcomes), batch.groups, LANES)
            total = np.zeros(shape)
            meat = self.meat(self._residuals(batch, total), np.zeros(shape), draws.work)
            parts.append(self._finish(total, meat).reshape(shape[1], -1))
        return np.concatenate(parts, axis=1)[:, : draws.size]

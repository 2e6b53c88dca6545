"""The t or F statistic with a heteroskedasticity- or cluster-robust variance."""

import numpy as np

from ..kernels.lanes import LANES
from .base import Draws, Evaluator, Setting, Statistic, model_errors
from .linear import directed
from .projection import PERFECT, Fits, Projection
from .sandwich import observed_meat, small_sample
from .studentised import Studentised


class Robust(Statistic):
    """``statistic="robust"``: HC1, or CR1 under a clustered assignment, as in Stata."""

    def _prepare(self, setting: Setting) -> Evaluator:
        return _Robust(setting)


class _Robust(Studentised):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.use(fit.r)
        self.projection = Projection(fit, setting.replicates, fit.r, by_row=True)
        kind = "HC1" if setting.clusters is None else "clustered"
        self.name = f"robust {'F' if fit.terms > 1 else 't'} ({kind})"
        self._correction = small_sample(fit, setting.clusters)
        meat = (
            observed_meat(fit.u, fit.r - fit.u @ fit.z, setting.clusters)
            * self._correction
        )
        self.errors = model_errors(setting, robust=True)
        self.tie(self._finish(fit.z, meat, fit.rest + fit.flat), fit.rest)

    def _finish(
        self, total: np.ndarray, meat: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        perfect = directed(np.copysign(np.inf, total[0]), self.setting.sign)
        scores = np.where(rest < PERFECT, perfect, self.studentise(total, meat))
        return np.where(np.isnan(rest), np.nan, scores)

    def scores(self, draws: Draws) -> np.ndarray:
        projection, parts = self.projection, []
        for batch in projection.batches(draws):
            moments = projection.empty(batch.groups, draws.work)
            totals = projection.add(batch, moments, 0)
            fits = Fits.of(*projection.solve(moments))
            meat = self.meat(
                projection.residuals(batch, totals), fits.slopes(), draws.work
            )
            total = moments.inner.copy()
            if projection.nuisance:
                total, meat = _given_nuisance(fits, meat, projection.nuisance)
            parts.append((total, meat, fits.rest))
        total, meat, rest = (
            np.concatenate(p, axis=-2) for p in zip(*parts, strict=True)
        )
        scores = self._finish(total, meat * self._correction, rest)
        return scores.reshape(-1, scores.shape[1] * LANES)[:, : draws.size]


def _given_nuisance(
    fits: Fits, meat: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the tested terms' z = L^-1 A, and its variance L^-1 meat L^-T."""
    terms = len(meat)
    upper = np.triu_indices(terms, 1)
    meat[upper] = meat[upper[::-1]]
    for _ in range(2):  # Solve from the left, turn over, and solve again.
        for j in range(terms):
            for k in range(j):
                meat[j] -= fits.factor[j, k] * meat[k]
            meat[j] /= fits.factor[j, j]
        meat = meat.swapaxes(0, 1)
    return fits.z[count:], meat[count:, count:]

"""The t or F statistic with a heteroskedasticity- or cluster-robust variance."""

from functools import cached_property

import numpy as np

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.replicates import Draws
from ..sampling.sampler import Summed
from ..sums.fits import PERFECT, Fits
from ..sums.projection import Projection
from .base import Evaluator, Setting, Statistic, model_errors
from .linear import directed
from .sandwich import observed_meat, small_sample
from .studentised import Studentised


class Robust(Statistic):
    """``statistic="robust"``: HC1, or CR1 under a clustered assignment, as in Stata."""

    def _prepare(self, setting: Setting) -> Evaluator:
        is_summed = isinstance(setting.replicates.sampler, Summed)
        return _SummedRobust(setting) if is_summed else _Robust(setting)


class _Robust(Studentised):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        fit = setting.fit
        self.use(fit.r)
        self.projection = Projection(fit, setting.replicates, fit.r, by_row=True)
        kind = "HC1" if setting.clusters is None else "clustered"
        self.name = f"robust {'F' if fit.terms > 1 else 't'} ({kind})"
        self._correction = small_sample(fit, setting.clusters)
        meat = self._observed_meat(fit.r - fit.u @ fit.z) * self._correction
        self.tie(self._finish(fit.z, meat, fit.rest + fit.flat), fit.rest)

    @cached_property
    def errors(self) -> np.ndarray:
        return model_errors(self.setting, robust=True)

    def _observed_meat(self, errors: np.ndarray) -> np.ndarray:
        return observed_meat(self.setting.fit.u, errors, self.setting.clusters)

    def _finish(
        self, total: np.ndarray, meat: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        perfect = directed(np.copysign(np.inf, total[0]), self.setting.sign)
        scores = np.where(rest < PERFECT, perfect, self.studentise(total, meat))
        return np.where(np.isnan(rest), np.nan, scores)

    def scores(self, draws: Draws) -> np.ndarray:
        projection, parts = self.projection, []
        fused = self.last is None and projection.fuses(draws)
        for batch in projection.batches(draws, fused):
            moments = projection.empty(batch.groups, draws.work)
            if fused:
                meat = projection.add_with_meat(batch, moments, self.outcomes)
                fits = Fits.of(*projection.solve(moments))
            else:
                totals = projection.add(batch, moments, 0)
                fits = Fits.of(*projection.solve(moments))
                residuals = projection.residuals(batch, totals)
                meat = self.meat(residuals, fits.slopes(), draws.work)
            total = moments.inner.copy()
            if projection.nuisance:
                total, meat = _given_nuisance(fits, meat, projection.nuisance)
            parts.append((total, meat, fits.rest))
        total, meat, rest = (
            np.concatenate(p, axis=-2) for p in zip(*parts, strict=True)
        )
        scores = self._finish(total, meat * self._correction, rest)
        return scores.reshape(-1, scores.shape[1] * LANES)[:, : draws.size]


class _SummedRobust(_Robust):
    """The slopes come from the sums; their variances take one more pass over the rows."""

    def __init__(self, setting: Setting) -> None:
        assert isinstance(setting.replicates.sampler, Summed)
        self._sampler = sampler = setting.replicates.sampler
        super().__init__(setting)
        fit, projection = setting.fit, self.projection
        moments = projection.moments(Draws(0, 0, sampler.raw.shape[1], Workspace()))
        fits = Fits.of(*projection.solve(moments))
        meat = sampler.meat(projection.standard, fit.x.span.basis, fit.r, fits.slopes())
        self._scores = self._finish(moments.inner, meat * self._correction, fits.rest)

    def _observed_meat(self, errors: np.ndarray) -> np.ndarray:
        return self._sampler.observed_meat(
            self.setting.fit.u, errors, [None] * errors.shape[1]
        )

    def scores(self, draws: Draws) -> np.ndarray:
        return self._scores[:, draws.first : draws.first + draws.size]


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

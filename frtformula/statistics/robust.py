"""The t or F statistic with a heteroskedasticity- or cluster-robust variance."""

from collections.abc import Iterator

import numpy as np

from ..kernels import least_squares as kernels
from ..kernels.lanes import LANES
from ..sampling.replicates import Tiles
from .base import Draws, Evaluator, Setting, Statistic
from .linear import PERFECT, Fits, directed
from .projection import Projection
from .sandwich import observed_meat, sandwich_errors, small_sample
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
        self.errors = sandwich_errors(fit, setting.clusters)
        self.tie(self._finish(fit.z, meat, fit.rest + fit.flat), fit.rest)

    def _finish(
        self, total: np.ndarray, meat: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        perfect = directed(np.copysign(np.inf, total[0]), self.setting.sign)
        scores = np.where(rest < PERFECT, perfect, self.studentise(total, meat))
        return np.where(np.isnan(rest), np.nan, scores)

    def _residuals(
        self, batch: Tiles, products: np.ndarray, sums: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        p = self.projection
        for start, tile in p.tiles(batch):
            out = batch.batch.work.array("residuals", tile.shape)
            kernels.residualise(
                tile,
                start,
                p.centre,
                p.scale,
                p.level,
                p.panels,
                p.rank,
                products,
                sums,
                p.share,
                out,
            )
            yield start, out

    def scores(self, draws: Draws) -> np.ndarray:
        projection, parts = self.projection, []
        for batch in projection.batches(draws):
            moments = projection.empty(batch.groups, draws.work)
            totals = projection.add(batch, moments, 0)
            fits = Fits.of(*projection.solve(moments))
            slopes, factor = fits.z, fits.factor
            for j in reversed(range(len(slopes))):  # Back-substitute: b = L'^-1 z.
                slopes[j] /= factor[j, j]
                slopes[:j] -= factor[j, :j, None] * slopes[j]
            meat = self.meat(self._residuals(batch, *totals), slopes, draws.work)
            parts.append((moments.inner.copy(), meat, fits.rest))
        total, meat, rest = (
            np.concatenate(p, axis=-2) for p in zip(*parts, strict=True)
        )
        scores = self._finish(total, meat * self._correction, rest)
        return scores.reshape(-1, scores.shape[1] * LANES)[:, : draws.size]

"""The test under a hidden confounder: the same engine, with tilted noise."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.counting import pvalue
from ..engine.ranges import Engine
from ..errors import FRTError
from ..linear.span import WeightedLeastSquares, norms
from ..sampling.batch import Batch, Draws, Tilt
from ..sampling.predictor import NormalPosterior, sigma_ratio
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..statistics.residual import learnt_residuals
from ..streams import Stream, key_from
from .units import UnitReduction


@dataclass(frozen=True, eq=False)
class OutcomeResidual:
    """The standardised residual r, by unit. With `posterior`, its model is redrawn.

    `side` is the sign of its largest value, which flips with the outcome.
    """

    values: np.ndarray
    side: int
    df: int
    posterior: NormalPosterior | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same in every replicate."""
        return self.posterior is None

    def at(self, batch: Batch, start: int, stop: int) -> np.ndarray:
        """Give it for some units, by unit or by unit and replicate."""
        if self.posterior is None:
            return self.values[start:stop]
        # (y - x'theta) / sigma, where theta = estimate + sigma * (X'X)^-1/2 * normal.
        shrunk = self.values[start:stop, None] / sigma_ratio(
            batch, Stream.OUTCOME_DISPERSION, self.df
        )
        change = self.posterior.move(batch, start, np.zeros(stop - start))
        return (shrunk - self.side * change).astype(np.float32)


def outcome_residuals(
    setting: Setting,
    learner: Any,
    has_posterior: bool,
    contrast: np.ndarray | None = None,
) -> list[OutcomeResidual]:
    """Standardise each outcome's residual on all covariates, by unit of assignment."""
    sampler, between = setting.replicates.sampler, UnitReduction(setting, contrast)
    clusters, units = setting.clusters, sampler.units
    y = between.reduce(
        setting.fit.y if learner is None else learnt_residuals(learner, setting)
    )
    df, posterior = units - 1, None
    if learner is None:
        span = between.x.span
        y, df = span.residual(y), units - span.rank
        if has_posterior:
            posterior = NormalPosterior.of(
                WeightedLeastSquares(span, np.ones(units)), Stream.OUTCOME_POSTERIOR
            )
    lengths = norms(y)
    if (
        df < 1
        or (lengths <= 1e-12 * setting.fit.y_norm).any()
        or setting.fit.flat.any()
    ):
        raise FRTError(
            "The covariates leave no residual of the outcome between the units that are "
            "assigned, so nothing can stand in for a confounder. Use fewer covariates."
        )
    r = np.empty(y.shape[::-1], np.float32)
    place = sampler.unit_of_row
    if place is not None and clusters is not None:
        place = place[clusters.firsts()]
    r[:, slice(None) if place is None else place] = (y / lengths * np.sqrt(df)).T
    return [
        OutcomeResidual(v, 1 if v[np.abs(v).argmax()] > 0 else -1, df, posterior)
        for v in r
    ]


@dataclass(frozen=True)
class TiltedTest:
    """One outcome, tilted in one direction."""

    evaluator: Evaluator
    residual: OutcomeResidual
    direction: int
    key: int

    def _threshold(self, zeta: np.ndarray) -> np.ndarray:
        """Give the score that a replicate must reach, at each zeta.

        Two standard errors that agree under the null hypothesis need not under a confounder. So
        there the data are scored as the replicates are. Within 1 / sqrt(n) of no confounding,
        which is about one standard error, the curve joins the test itself.
        """
        tested, as_replicate = self.evaluator.low[0], self.evaluator.low_as_replicate[0]
        if tested == as_replicate or not np.isfinite([tested, as_replicate]).all():
            return np.asarray(tested)
        share = np.minimum(np.abs(zeta) * np.sqrt(len(self.residual.values)), 1)
        return tested + share * (as_replicate - tested)

    def count(self, draws: Draws, zeta: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Count the extreme, the defined and all replicates of each of consecutive cells."""
        # No confounding at all is the test itself, with its own draws.
        if zeta.any():
            tilt = Tilt(zeta.clip(-1, 1), self.residual, self.direction)
            draws = replace(draws, tilt=tilt)
        scores = self.evaluator.scores(draws)[0]
        # 0 is extreme, 1 is defined but not extreme, and 2 is undefined.
        kind = 2 * np.isnan(scores) + (scores < self._threshold(zeta))
        cell = cell - cell[0]
        counts = np.bincount(3 * cell + kind, minlength=3 * (cell[-1] + 1))
        return counts.reshape(-1, 3).cumsum(axis=1).T


def count_cells(
    tests: list[TiltedTest],
    engine: Engine,
    centres: list[np.ndarray],
    width: float,
    size: int,
    first: int = 0,
) -> list[np.ndarray]:
    """Give each test `size` replicates, one to a point of an even grid of zetas.

    The grid covers that test's cells, which have the given `centres` and `width`.
    The counts are ``[kind, cell]``, of the extreme, the defined and all replicates.
    """

    def count_range(draws: Draws) -> list[tuple[int, np.ndarray]]:
        shares, out = (np.arange(draws.size) + (draws.first - first + 0.5)) / size, []
        with draws.work.sharing_noise() if len(tests) > 1 else nullcontext():
            for test, own in zip(tests, centres, strict=True):
                # Running through the cells in the order that r's sign sets makes the
                # curve of -y the mirror image of that of y.
                side, place = test.residual.side, shares * len(own)
                cell = place.astype(np.intp)
                zeta = own[::side][cell] + side * width * (place - cell - 0.5)
                out.append((int(cell[0]), test.count(draws, zeta, cell)))
        return out

    totals = [np.zeros((3, len(own)), np.int64) for own in centres]
    for parts in engine.run(count_range, tests[0].key, size, first, len(tests)):
        for total, (cell, part) in zip(totals, parts, strict=True):
            total[:, cell : cell + part.shape[1]] += part
    return [own[:, :: t.residual.side] for own, t in zip(totals, tests, strict=True)]


def pvalues_at(
    tests: list[TiltedTest], engine: Engine, zeta: float, size: int
) -> np.ndarray:
    """Run each tilted test at one zeta."""
    counts = count_cells(tests, engine, [np.array([zeta])] * len(tests), 0.0, size)
    extreme, defined, _ = np.hstack(counts)
    return pvalue(extreme, defined, exact=False)


@dataclass(frozen=True)
class Confounder:
    """How tests are tilted: toward the residual of a `learner`, or else of least squares.

    With `has_posterior`, the outcome's model is redrawn as the treatment's is.
    """

    learner: Any
    has_posterior: bool
    seed: int

    def tests(
        self, statistic: Statistic, evaluator: Evaluator
    ) -> list[list[TiltedTest]]:
        """Prepare each outcome, and each direction within it."""
        setting, key, out = evaluator.setting, key_from(self.seed), []
        drawn, directions = setting.replicates.drawn, range(len(setting.directions()))
        contrast = evaluator.estimator.confounded_contrast()
        residuals = outcome_residuals(
            setting, self.learner, self.has_posterior, contrast
        )
        for k, residual in enumerate(residuals):
            if len(residuals) > 1 or drawn is not setting.replicates:
                own = replace(setting.select([k]), replicates=drawn)
                evaluator = statistic._prepare(own)
            out.append([TiltedTest(evaluator, residual, j, key) for j in directions])
        return out

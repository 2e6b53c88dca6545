"""The test under a hidden confounder: the same engine, with tilted noise."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.problem import Problem
from ..engine.pvalue import pvalue
from ..engine.ranges import Engine
from ..errors import FRTError
from ..kernels.workspace import Workspace
from ..linear.span import Weighted, norms
from ..sampling.batch import Batch, Tilt
from ..sampling.draws import Draws
from ..sampling.index import Uncertainty, sigma_ratio
from ..sampling.support import Direction
from ..statistics.base import Evaluator
from ..statistics.residual import learnt_residuals
from ..streams import Stream
from .units import Units


@dataclass(frozen=True, eq=False)
class OutcomeResidual:
    """The standardised residual r, by unit. With `posterior`, its model is redrawn.

    `side` is the sign of its largest value, which flips with the outcome.
    """

    values: np.ndarray
    side: int
    df: int
    posterior: Uncertainty | None = None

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
        return (shrunk - self.side * self.posterior.draw(batch, start, stop)).astype(
            np.float32
        )


def outcome_residuals(problem: Problem, learner: Any) -> list[OutcomeResidual]:
    """Standardise each outcome's residual on all covariates, by unit of assignment."""
    setting, mechanism = problem.setting, problem.mechanism
    clusters, units = mechanism.clusters, mechanism.sampler.units
    y = setting.fit.y if learner is None else learnt_residuals(learner, setting)
    between = Units(problem, directions_of(problem)[0])
    y = between.reduce(y)
    df, posterior = units - 1, None
    if learner is None:
        span = between.x.span
        y, df = span.residual(y), units - span.rank
        if any(fit.task.model.posterior for fit in mechanism.fits):
            posterior = Uncertainty.of(
                Weighted(span, np.ones(units)), Stream.OUTCOME_POSTERIOR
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
    place = mechanism.sampler.unit_of_row
    if place is not None and clusters is not None:
        place = place[clusters.firsts()]
    r[:, slice(None) if place is None else place] = (y / lengths * np.sqrt(df)).T
    return [
        OutcomeResidual(v, 1 if v[np.abs(v).argmax()] > 0 else -1, df, posterior)
        for v in r
    ]


@dataclass(frozen=True)
class Track:
    """One outcome, tilted in one direction."""

    evaluator: Evaluator
    residual: OutcomeResidual
    direction: int
    key: int


def count_cells(
    tracks: list[Track],
    engine: Engine,
    centres: list[np.ndarray],
    width: float,
    size: int,
    first: int = 0,
) -> list[np.ndarray]:
    """Give each track `size` replicates, one to a point of an even grid of zetas.

    The grid covers that track's cells, which have the given `centres` and `width`.
    The counts are ``[kind, cell]``, of the extreme, the defined and all replicates.
    """
    totals = [np.zeros((3, len(own)), np.int64) for own in centres]
    for parts in engine.run(
        _Cells(tracks, centres, width, size, first), size, first, len(tracks)
    ):
        for total, (cell, part) in zip(totals, parts, strict=True):
            total[:, cell : cell + part.shape[1]] += part
    return [own[:, :: t.residual.side] for own, t in zip(totals, tracks, strict=True)]


def pvalues_at(
    tracks: list[Track], engine: Engine, zeta: float, size: int
) -> np.ndarray:
    """Run each track's test at one zeta."""
    counts = count_cells(tracks, engine, [np.array([zeta])] * len(tracks), 0.0, size)
    extreme, defined, _ = np.hstack(counts)
    return pvalue(extreme, defined, exact=False)


@dataclass(frozen=True)
class _Cells:
    tracks: list[Track]
    centres: list[np.ndarray]
    width: float
    size: int
    origin: int

    def __call__(
        self, first: int, size: int, work: Workspace
    ) -> list[tuple[int, np.ndarray]]:
        shares = (np.arange(size) + (first - self.origin + 0.5)) / self.size
        out = []
        with work.sharing_noise() if len(self.tracks) > 1 else nullcontext():
            for track, centres in zip(self.tracks, self.centres, strict=True):
                # Running through the cells in the order that r's sign sets makes the
                # curve of -y the mirror image of that of y.
                side, evaluator = track.residual.side, track.evaluator
                place = shares * len(centres)
                cell = place.astype(np.intp)
                zeta = centres[::side][cell] + side * self.width * (place - cell - 0.5)
                tilt = Tilt(zeta.clip(-1, 1), track.residual, track.direction)
                # No confounding at all is the test itself, with its own draws.
                draws = Draws(
                    track.key, first, size, work, tilt if zeta.any() else None
                )
                scores = evaluator.scores(draws)[0]
                # 0 is extreme, 1 is defined but not extreme, and 2 is undefined.
                kind = 2 * np.isnan(scores) + (scores < evaluator.low[0])
                cells = cell[-1] - cell[0] + 1
                counts = np.bincount(3 * (cell - cell[0]) + kind, minlength=3 * cells)
                out.append((int(cell[0]), counts.reshape(-1, 3).cumsum(axis=1).T))
        return out


def directions_of(problem: Problem) -> list[Direction]:
    """List the ways in which a confounder can tilt the assignment."""
    return problem.mechanism.sampler.directions(problem.frame.variables)


def tracks(problem: Problem, learner: Any, key: int) -> list[list[Track]]:
    """Prepare each outcome, and each direction within it."""
    directions = directions_of(problem)
    replicates, out = problem.random_replicates(), []
    for k, residual in enumerate(outcome_residuals(problem, learner)):
        evaluator = problem.evaluator
        if len(problem.frame.outcomes) > 1 or replicates is not problem.replicates:
            setting = problem.setting.select([k], problem.plan.null)
            evaluator = problem.prepare(replace(setting, replicates=replicates))
        out.append([Track(evaluator, residual, j, key) for j in range(len(directions))])
    return out

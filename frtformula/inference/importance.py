"""A far tail by importance sampling: draw extreme assignments, and weigh them back.

With ``a = r'w`` and ``c = w'Mw``, an assignment is extreme about where a / sqrt(c) is large.
The proposal multiplies the law by ``exp(theta * (a - c * a* / (2 c*)))``, which is tangent
to that boundary at its own mean c*. The test's own statistic decides what is
extreme, so a poor proposal costs precision, and does not shift the estimate's mean.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..sampling.batch import Batch, Draws
from ..sampling.sampler import Enumeration, Sampler
from ..statistics.base import Evaluator
from .proposals import CellDistribution, Proposal

# Draws of a pilot; units times draws that are held at once.
_PILOT, _HELD = 128, 2**20
# Drawing stops at this relative error.
_AIM = 0.02
_TRIAL, _FEWEST, _MOST = 512, 2560, 40_000


@dataclass(frozen=True)
class TailEstimate:
    """A tail with its standard error, and the effective number of extreme draws."""

    pvalue: float
    std_error: float
    effective: float


class Replay(Enumeration):
    """Replays ``draws[unit, replicate]`` to the statistic. Until it has any, it draws."""

    def __init__(self, source: Sampler) -> None:
        super().__init__(source, 0, exact=False)
        self.draws: np.ndarray | None = None

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        if self.draws is None:
            return self.source.fill(batch, start, out)
        part = self.draws[start : start + out.shape[2], batch.first :]
        part = part[:, : batch.groups * LANES].reshape(len(part), -1, LANES)
        out[0] = part.transpose(1, 0, 2)


Tilted = TypeVar("Tilted")


class Importance(ABC, Generic[Tilted]):
    """Samples the tail of an evaluator's one outcome. A subclass draws from a `Tilted` law."""

    _budget: ClassVar[float]  # Units times draws on a side, at which drawing stops.

    def __init__(
        self, evaluator: Evaluator, law: CellDistribution, rng: np.random.Generator
    ) -> None:
        setting, self._evaluator = evaluator.setting, evaluator
        fit, replicates = setting.fit, setting.replicates
        self._law, self._rng, self._work, self._span = law, rng, Workspace(), fit.x.span
        self._unit, self._by_unit = replicates.unit_of_row, replicates.unit_totals
        self._weights = self._by_unit(self._span.weights)
        r = self._span.residual(self._span.scaled(self._evaluator.residuals, -1))[:, 0]
        self._r = self._by_unit(self._span.scaled(r))
        self._observed = abs(fit.u[:, 0] @ r)
        self._signs = [setting.sign] if setting.sign else [1, -1]

    def _squares(self, pmf: np.ndarray) -> np.ndarray:
        """Give each cell's part in c, about the covariates' fit to the mean treatment."""
        means = (pmf * self._law.values).sum(axis=1)[self._unit, None]
        fitted = (means - self._span.scaled(self._span.residual(means), -1))[:, 0]
        centre = self._by_unit(fitted * self._span.weights) / np.maximum(
            self._weights, 1e-300
        )
        return self._weights[:, None] * (self._law.values - centre[:, None]) ** 2

    def _tilt(self, strength: float) -> Tilted:
        """Aim at about `strength` standard deviations of a."""
        law = self._law
        pmf, linear = law.pmf, self._r[:, None] * law.values
        squares = self._squares(pmf)
        c = (pmf * squares).sum()
        variance = self._r @ self._r / self._weights.sum()
        for _ in range(6):
            theta = strength / np.sqrt(c * variance)
            slope = np.sign(strength) * self._observed / np.sqrt(c)
            pmf = law.tilted(theta * (linear - slope / 2 * squares))
            squares = self._squares(pmf)
            c = np.sqrt(c * max((pmf * squares).sum(), 1e-6 * c))
        return self._proposal(pmf)

    @abstractmethod
    def _proposal(self, pmf: np.ndarray) -> Tilted:
        """Prepare to draw with the probabilities ``pmf[unit, cell]``."""

    @abstractmethod
    def _draw(self, proposal: Tilted, sign: int, size: int) -> np.ndarray:
        """Give each draw's log weight, or -inf unless it is extreme on this side."""

    def _tuned(self, sign: int) -> Tilted:
        """Find a tilt under which a third to two thirds of the draws are extreme."""
        low, high = 0.0, np.inf
        strength = max(
            self._observed * np.sqrt(self._weights.sum() / (self._r @ self._r)), 1.0
        )
        strength /= max(1 - self._observed**2, 0.02)
        for _ in range(14):
            proposal = self._tilt(sign * strength)
            share = np.isfinite(self._draw(proposal, sign, _PILOT)).mean()
            if 0.3 <= share <= 0.7:
                break
            low, high = (strength, high) if share < 0.3 else (low, strength)
            strength = (
                (low + high) / 2
                if high < np.inf
                else strength * (1.15 if share else 1.5)
            )
        return proposal

    def _side(self, sign: int) -> np.ndarray:
        """Give weights that add up to this side's tail. A pilot fixes their number."""
        proposal = self._tuned(sign)
        most = int(np.clip(self._budget / len(self._r), _FEWEST, _MOST))
        if most > _FEWEST:
            pilot = _summarise([np.exp(self._draw(proposal, sign, _TRIAL)) / _TRIAL])
            relative_error = pilot.std_error / pilot.pvalue if pilot.pvalue else 0.0
            most = int(np.clip(_TRIAL * (relative_error / _AIM) ** 2, _FEWEST, most))
        size = most - most % LANES
        return np.exp(self._draw(proposal, sign, size)) / size

    def estimate(self) -> TailEstimate:
        """Add up the sides of the test."""
        return _summarise([self._side(sign) for sign in self._signs])


class CellImportance(Importance[Proposal]):
    """Draws each unit's cell, for an evaluator that scores the `replay`."""

    _budget = 1.5e7

    def __init__(
        self,
        evaluator: Evaluator,
        replay: Replay,
        law: CellDistribution,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(evaluator, law, rng)
        self._replay = replay

    def _proposal(self, pmf: np.ndarray) -> Proposal:
        return self._law.proposal(pmf)

    def _draw(self, proposal: Proposal, sign: int, size: int) -> np.ndarray:
        units, parts = len(self._r), []
        step = max(_HELD // units // LANES, 1) * LANES
        for first in range(0, size, step):
            count = min(step, size - first)
            cells, logs = proposal(self._rng.random((units, count)))
            self._replay.draws = self._law.treatments(cells, self._rng)
            scores = self._evaluator.scores(Draws(0, 0, count, self._work))[0]
            is_extreme = scores >= self._evaluator.low[0]
            if len(self._signs) == 2:  # The sides must not overlap.
                a = self._r @ np.take_along_axis(self._law.values, cells, axis=1)
                is_extreme &= (a >= 0) == (sign > 0)
            parts.append(np.where(is_extreme, logs, -np.inf))
        return np.concatenate(parts)


def _summarise(sides: list[np.ndarray]) -> TailEstimate:
    total = sum(weights.sum() for weights in sides)
    if not total:
        return TailEstimate(0.0, 0.0, 0.0)
    shares = [weights / total for weights in sides]
    std_error = total * np.sqrt(sum(len(side) * side.var() for side in shares))
    return TailEstimate(total, std_error, 1 / sum(side @ side for side in shares))

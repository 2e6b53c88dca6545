"""The test itself: score the replicates, count, and give the p-value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FRTError
from ..sampling.batch import Draws
from ..statistics.base import Evaluator
from ..statistics.polynomials import Polynomial
from .ranges import Engine

# A result keeps the scores of this many replicates; the rest can be replayed.
KEPT = 100_000
# It keeps the polynomials of this many outcomes times replicates: 80 MiB.
POLYNOMIALS = 2**21


def pvalue(extreme: Any, total: Any, exact: bool) -> Any:
    """Give the share of extreme assignments.

    Monte Carlo counts the observed assignment as one more draw, which keeps the test
    valid for any number of replicates and the p-value above zero.
    """
    own = 0 if exact else 1
    return np.minimum((extreme + own) / (total + own), 1.0)


def _counts(flags: np.ndarray) -> np.ndarray:
    if len(flags) <= 8:
        return np.array([np.count_nonzero(own) for own in flags])
    kind = np.uint16 if flags.shape[1] < 2**16 else np.uint32
    return flags.view(np.uint8).sum(axis=1, dtype=kind).astype(np.int64)


@dataclass(frozen=True)
class Tally:
    """By outcome, the weight of the replicates of each kind.

    `extreme` includes ties and `beyond` does not; `total` leaves out the replicates
    whose statistic is undefined, which `undefined` counts. `count` counts them all.
    """

    exact: bool
    extreme: Any = 0
    beyond: Any = 0
    total: Any = 0
    undefined: Any = 0
    count: int = 0

    @classmethod
    def of(
        cls, scores: np.ndarray, evaluator: Evaluator, masses: np.ndarray | None
    ) -> Tally:
        """Count ``scores[outcome, replicate]``."""
        undefined, count = np.isnan(scores), scores.shape[1]
        kinds = scores >= evaluator.low[:, None], scores > evaluator.high[:, None]
        missing = _counts(undefined)
        if masses is None:
            extreme, beyond, total = *map(_counts, kinds), count - missing
        else:
            extreme, beyond, total = (
                (k * masses).sum(axis=1) for k in (*kinds, ~undefined)
            )
        return cls(evaluator.setting.exact, extreme, beyond, total, missing, count)

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.exact,
            self.extreme + other.extreme,
            self.beyond + other.beyond,
            self.total + other.total,
            self.undefined + other.undefined,
            self.count + other.count,
        )

    def take(self, outcomes: Sequence[int]) -> Tally:
        """Keep some outcomes."""
        counts = self.extreme, self.beyond, self.total, self.undefined
        extreme, beyond, total, undefined = (own[list(outcomes)] for own in counts)
        return Tally(self.exact, extreme, beyond, total, undefined, self.count)

    @property
    def pvalues(self) -> np.ndarray:
        """The p-value of each outcome."""
        return pvalue(self.extreme, self.total, self.exact)

    @property
    def mc_errors(self) -> np.ndarray:
        """The Monte Carlo standard error of each p-value."""
        p = self.pvalues
        return np.zeros(len(p)) if self.exact else np.sqrt(p * (1 - p) / self.total)

    @property
    def at_floor(self) -> np.ndarray:
        """By outcome, whether no random replicate was as extreme as the data."""
        return (self.extreme == 0) & (not self.exact)

    def rejection(self, alpha: float) -> np.ndarray:
        """Give the probability of rejecting under the rule whose size is just alpha."""
        p, below = self.pvalues, self.beyond / (self.total + (not self.exact))
        return np.where(p <= alpha, 1.0, np.clip((alpha - below) / (p - below), 0, 1))


@dataclass(frozen=True, eq=False)
class CountedScores:
    """The counts, and the first replicates' scores with their probability masses.

    A `Polynomial` statistic may have all its `polynomials` here too.
    """

    tally: Tally
    parts: list[np.ndarray]
    masses: np.ndarray
    polynomials: np.ndarray | None = None

    @property
    def scores(self) -> np.ndarray:
        """``[outcome, replicate]``. The ranges' `parts` are joined only when this is read."""
        if len(parts := self.parts[:]) > 1:
            self.parts[:] = parts = [np.concatenate(parts, axis=1)]
        return parts[0][:, : len(self.masses)]


def count(evaluator: Evaluator, engine: Engine, keep: int = 0) -> CountedScores:
    """Run the setting's replicates through its statistic, keeping `keep` scores."""
    setting = evaluator.setting
    has_room = setting.size <= keep and setting.size * len(evaluator.low) <= POLYNOMIALS
    both = None
    if isinstance(evaluator, Polynomial) and evaluator.keeps_polynomials and has_room:
        both = evaluator.with_polynomials()

    def count_range(draws: Draws) -> CountedScores:
        scores, polynomials = both(draws) if both else (evaluator.scores(draws), None)
        masses = setting.replicates.masses(draws.first, draws.size)
        room = max(keep - draws.first, 0)
        # Those of mass 0 are skipped, so the cut comes at the end.
        if masses is not None:
            polynomials = None if polynomials is None else polynomials[..., masses > 0]
            scores, masses = scores[:, masses > 0], masses[masses > 0]
            room = draws.size if keep else 0
        kept = scores if room >= scores.shape[1] else scores[:, :room].copy()
        own = np.ones(kept.shape[1]) if masses is None else masses[:room]
        return CountedScores(
            Tally.of(scores, evaluator, masses), [kept], own, polynomials
        )

    tally = Tally(setting.exact)
    kept: list[CountedScores] = []
    for part in engine.run(count_range, setting.key, setting.size):
        if not kept or tally.count < keep:
            kept.append(part)
        tally += part.tally
    if (tally.undefined == tally.count).any():
        raise FRTError(
            f"The statistic ({evaluator.name}) is undefined on every replicate. Check "
            "that the assignment draws treatments like the observed one, and that a "
            "callable statistic returns a number for them."
        )
    scores = [part.scores for part in kept]
    masses = np.concatenate([part.masses for part in kept])[:keep]
    held = [part.polynomials for part in kept if part.polynomials is not None]
    return CountedScores(
        tally, scores, masses, np.concatenate(held, -1) if held else None
    )


def undefined_note(tally: Tally) -> tuple[str, bool]:
    """Describe the replicates without a statistic, if any; say if they merit a warning."""
    worst = int(np.max(tally.undefined))
    sentence = (
        f"The statistic is undefined on {worst:,} of {tally.count:,} replicates "
        f"({worst / tally.count:.1%}), such as those with an empty arm. They are left "
        "out, so the test is conditional on its being defined."
    )
    return sentence if worst else "", worst > 0.01 * tally.count

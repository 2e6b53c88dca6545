"""The test itself: score the replicates, and count."""

from dataclasses import dataclass

import numpy as np

from ..errors import FRTError
from ..kernels.workspace import Workspace
from ..sampling.draws import Draws
from ..statistics.base import Evaluator
from .problem import Problem
from .pvalue import Tally
from .ranges import Engine

# A result keeps the scores of this many replicates; the rest can be replayed.
KEPT = 100_000


@dataclass(frozen=True)
class Count:
    """The counts, and the first replicates' scores with their weights, if unequal."""

    tally: Tally
    scores: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True)
class _Counter:
    evaluator: Evaluator
    key: int
    keep: int

    def __call__(self, first: int, size: int, work: Workspace) -> Count:
        scores = self.evaluator.scores(Draws(self.key, first, size, work))
        weights = self.evaluator.setting.replicates.weights(first, size)
        if weights is not None:
            scores, weights = scores[:, weights > 0], weights[weights > 0]
        # A listing that skips assignments is cut to length only at the end.
        room = size if weights is not None and self.keep else max(self.keep - first, 0)
        kept = None if weights is None else weights[:room]
        return Count(
            Tally.of(scores, self.evaluator, weights), scores[:, :room].copy(), kept
        )


def count(
    problem: Problem, evaluator: Evaluator, engine: Engine, keep: int = 0
) -> Count:
    """Run the problem's replicates through a statistic, keeping `keep` scores."""
    tally = Tally()
    kept: list[Count] = []
    for part in engine.run(_Counter(evaluator, problem.key, keep), problem.size):
        if not kept or tally.count < keep:
            kept.append(part)
        tally += part.tally
    if (tally.undefined == tally.count).any():
        raise FRTError(
            f"The statistic ({evaluator.name}) is undefined on every replicate. Check "
            "that the assignment draws treatments like the observed one, and that a "
            "callable statistic returns a number for them."
        )
    scores = np.concatenate([part.scores for part in kept], axis=1)[:, :keep]
    weights = [part.weights for part in kept if part.weights is not None]
    return Count(tally, scores, np.concatenate(weights)[:keep] if weights else None)


def undefined_note(tally: Tally) -> tuple[str | None, bool]:
    """Describe the replicates without a statistic; say if they merit a warning."""
    worst = int(np.max(tally.undefined))
    if not worst:
        return None, False
    return (
        f"The statistic is undefined on {worst:,} of {tally.count:,} replicates "
        f"({worst / tally.count:.1%}), such as those with an empty arm. They are left "
        "out, so the test is conditional on its being defined.",
        worst > 0.01 * tally.count,
    )

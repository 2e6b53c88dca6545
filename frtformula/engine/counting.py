"""The test itself: score the replicates, and count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import FRTError
from ..sampling.draws import Draws
from ..statistics.base import Evaluator
from .pvalue import Tally
from .ranges import Engine

# A result keeps the scores of this many replicates; the rest can be replayed.
KEPT = 100_000


@dataclass(frozen=True)
class CountedScores:
    """The counts, and the first replicates' scores with their weights, if unequal."""

    tally: Tally
    scores: np.ndarray
    weights: np.ndarray | None

    @cached_property
    def masses(self) -> np.ndarray:
        """The `weights`, which are 1 if the replicates are equally likely."""
        return np.ones(self.scores.shape[1]) if self.weights is None else self.weights


def count(evaluator: Evaluator, engine: Engine, keep: int = 0) -> CountedScores:
    """Run the setting's replicates through its statistic, keeping `keep` scores."""
    setting = evaluator.setting

    def count_range(draws: Draws) -> CountedScores:
        scores, weights = (
            evaluator.scores(draws),
            setting.replicates.weights(draws.first, draws.size),
        )
        room = max(keep - draws.first, 0)
        if (
            weights is not None
        ):  # A listing that skips some is cut to length at the end.
            scores, weights = scores[:, weights > 0], weights[weights > 0]
            room = draws.size if keep else 0
        return CountedScores(
            Tally.of(scores, evaluator, weights), scores[:, :room].copy(), weights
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
    scores = np.concatenate([part.scores for part in kept], axis=1)[:, :keep]
    weights = [part.weights for part in kept if part.weights is not None]
    return CountedScores(
        tally, scores, np.concatenate(weights)[:keep] if weights else None
    )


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

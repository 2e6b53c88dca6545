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
    masses: np.ndarray | None

    @cached_property
    def masses_or_ones(self) -> np.ndarray:
        """The `masses`, which are 1 if the replicates are equally likely."""
        return np.ones(self.scores.shape[1]) if self.masses is None else self.masses


def count(evaluator: Evaluator, engine: Engine, keep: int = 0) -> CountedScores:
    """Run the setting's replicates through its statistic, keeping `keep` scores."""
    setting = evaluator.setting

    def count_range(draws: Draws) -> CountedScores:
        scores = evaluator.scores(draws)
        masses = setting.replicates.masses(draws.first, draws.size)
        room = max(keep - draws.first, 0)
        if (
            masses is not None
        ):  # An enumeration that skips some is cut to length at the end.
            scores, masses = scores[:, masses > 0], masses[masses > 0]
            room = draws.size if keep else 0
        return CountedScores(
            Tally.of(scores, evaluator, masses), scores[:, :room].copy(), masses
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
    masses = [part.masses for part in kept if part.masses is not None]
    return CountedScores(
        tally, scores, np.concatenate(masses)[:keep] if masses else None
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

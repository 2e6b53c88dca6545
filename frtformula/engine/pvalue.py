"""From counts to a p-value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..statistics.base import Evaluator


def pvalue(extreme: Any, total: Any, exact: bool) -> Any:
    """Give the share of extreme assignments.

    Monte Carlo counts the observed assignment as one more draw, which keeps the test
    valid for any number of replicates and the p-value above zero.
    """
    own = 0 if exact else 1
    return np.minimum((extreme + own) / (total + own), 1.0)


def _counts(flags: np.ndarray) -> np.ndarray:
    return flags.view(np.uint8).sum(axis=1, dtype=np.uint32).astype(np.int64)


@dataclass(frozen=True)
class Tally:
    """By outcome, the weight of the replicates of each kind.

    `extreme` includes ties and `beyond` does not; `total` leaves out the replicates
    whose statistic is undefined, which `undefined` counts. `count` counts them all.
    """

    extreme: Any = 0
    beyond: Any = 0
    total: Any = 0
    undefined: Any = 0
    count: int = 0

    @classmethod
    def of(
        cls, scores: np.ndarray, evaluator: Evaluator, weights: np.ndarray | None
    ) -> Tally:
        """Count ``scores[outcome, replicate]``."""
        undefined = np.isnan(scores)
        kinds = scores >= evaluator.low[:, None], scores > evaluator.high[:, None]
        missing = _counts(undefined)
        if weights is None:
            extreme, beyond = map(_counts, kinds)
            return cls(
                extreme, beyond, scores.shape[1] - missing, missing, scores.shape[1]
            )
        extreme, beyond, total = (
            (k * weights).sum(axis=1) for k in (*kinds, ~undefined)
        )
        return cls(extreme, beyond, total, missing, scores.shape[1])

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.extreme + other.extreme,
            self.beyond + other.beyond,
            self.total + other.total,
            self.undefined + other.undefined,
            self.count + other.count,
        )

    def pvalues(self, exact: bool) -> np.ndarray:
        """Give the p-value of each outcome."""
        return pvalue(self.extreme, self.total, exact)

    def mc_errors(self, exact: bool) -> np.ndarray:
        """Give the Monte Carlo standard error of each p-value."""
        p = self.pvalues(exact)
        return np.zeros(len(p)) if exact else np.sqrt(p * (1 - p) / self.total)

    def rejection(self, alpha: float, exact: bool) -> np.ndarray:
        """Give the probability of rejecting under the rule whose size is just alpha."""
        p, below = self.pvalues(exact), self.beyond / (self.total + (not exact))
        return np.where(p <= alpha, 1.0, np.clip((alpha - below) / (p - below), 0, 1))

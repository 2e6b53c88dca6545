"""Rosenbaum's bounds for a binary treatment in matched sets.

The worst hidden bias favours the units with the highest scores in each set (Rosenbaum
and Krieger 1990). What is left to find is how many of them; in a pair, it is one.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtr, softmax

from ..engine.problem import Problem
from ..errors import FRTError
from ..linear.groups import by_unit
from ..statistics.linear import Linear
from ..statistics.studentised import Studentised

# Tails are summed exactly up to this many assignments: once for pairs, and many times
# in the search over larger sets.
_EXACT_PAIRS, _EXACT_SETS = 2**40, 2**28


def rosenbaum(problem: Problem, gamma: float) -> np.ndarray:
    """Bound the p-value of the treated units' sum of residuals, for each outcome."""
    mechanism, evaluator = problem.mechanism, problem.evaluator
    support, blocks, clusters = (
        mechanism.sampler.support,
        mechanism.blocks,
        mechanism.clusters,
    )
    if (
        blocks is None
        or support is None
        or len(support) != 2
        or len(problem.frame.terms) > 1
    ):
        raise FRTError(
            "rosenbaum() needs a treatment with two values in pairs or matched sets: "
            "pass assignment=Complete(blocks='pair'). Otherwise use sensitivity()."
        )
    if (
        not isinstance(evaluator, Linear | Studentised)
        or not problem.replicates.by_unit
    ):
        raise FRTError(
            "rosenbaum() bounds a sum over the treated units, which this statistic or "
            "term is not. Use the default statistic or 'rank', or sensitivity()."
        )
    residuals = (
        evaluator.residuals if clusters is None else clusters.sums(evaluator.residuals)
    )
    treated = by_unit(problem.frame.w[:, 0] == problem.frame.w.max(), clusters)
    block = by_unit(blocks.codes, clusters)
    order = np.argsort(block, kind="stable")
    sizes, counts = np.bincount(block), np.bincount(block, treated).astype(int)
    starts = np.cumsum(sizes) - sizes
    shapes = [
        (order[starts[(sizes == size) & (counts == m), None] + np.arange(size)], m)
        for size, m in sorted(set(zip(sizes.tolist(), counts.tolist(), strict=True)))
        if 0 < m < size
    ]
    counted = treated & (counts < sizes)[block]

    def bound(scores: np.ndarray, delta: float) -> float:
        kinds = [_Sets(-np.sort(-scores[members]), m, gamma) for members, m in shapes]
        return _worst_tail(kinds, scores[counted].sum() - 2 * delta)

    signs = [problem.setting.sign] if problem.setting.sign else [1, -1]
    bounds = [
        min(bound(sign * r, delta) for sign in signs) * len(signs)
        for r, delta in zip(residuals.T, problem.setting.fit.delta, strict=True)
    ]
    return np.clip(bounds, 1e-300, 1.0)


def _log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@dataclass(frozen=True)
class _Sets:
    """Matched sets of one size, a row of falling `scores` each, with `m` treated."""

    scores: np.ndarray
    m: int
    gamma: float

    def moments(self) -> np.ndarray:
        """Give the mean and variance of the treated sum: ``[2, favoured - 1, set]``."""
        m, size = self.m, self.scores.shape[1]
        sums, squares = (
            np.cumsum(self.scores, axis=1),
            np.cumsum(self.scores**2, axis=1),
        )
        out = np.zeros((2, size - 1, len(sums)))
        for top, mean, variance in zip(range(1, size), *out, strict=True):
            # k of the treated are among the favoured: a noncentral hypergeometric.
            k = np.arange(max(0, m - size + top), min(m, top) + 1)
            ways = _log_choose(top, k) + _log_choose(size - top, m - k)
            p = softmax(ways + k * math.log(self.gamma))
            upper = sums[:, top - 1], squares[:, top - 1], top, k
            lower = sums[:, -1] - upper[0], squares[:, -1] - upper[1], size - top, m - k
            for total, square, n, drawn in (upper, lower):
                mean += total / n * (p @ drawn)
                spread = (square - total**2 / n) / max(n - 1, 1)
                variance += spread * (p @ (drawn * (n - drawn))) / n
            gap = upper[0] / top - lower[0] / (size - top)
            variance += gap**2 * (p @ (k - p @ k) ** 2)
        return out

    def laws(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Give each set's possible sums, and their chances ``[favoured - 1, sum]``."""
        size = self.scores.shape[1]
        chosen = np.array(list(itertools.combinations(range(size), self.m)))
        favoured = np.array([(chosen < top).sum(axis=1) for top in range(1, size)])
        chances = softmax(favoured * math.log(self.gamma), axis=1)
        return [(scores[chosen].sum(axis=1), chances) for scores in self.scores]


def _worst_tail(kinds: list[_Sets], least: float) -> float:
    moments, slope, normal = [kind.moments() for kind in kinds], 1e-9, 0.0
    # The largest mean is the usual choice (Gastwirth, Krieger and Rosenbaum 2000). In
    # the tail, variance is worth something too, at the slope of the normal deviate.
    for _ in range(8):
        choices = [
            (mean + slope * variance).argmax(axis=0) for mean, variance in moments
        ]
        mean, variance = sum(
            own[:, choice, np.arange(len(choice))].sum(axis=1)
            for own, choice in zip(moments, choices, strict=True)
        ) + np.zeros(2)
        if variance <= 1e-24:
            return 1.0
        normal = max(normal, float(ndtr((mean - least) / math.sqrt(variance))))
        slope = (least - mean) / (2 * variance)
    ways = [(float(_log_choose(k.scores.shape[1], k.m)), len(k.scores)) for k in kinds]
    limit = _EXACT_PAIRS if all(k.scores.shape[1] == 2 for k in kinds) else _EXACT_SETS
    total, largest = sum(size * count for size, count in ways), max(ways)[0]
    if total > math.log(limit) + 1e-9 or largest > math.log(2**14):
        return normal
    laws, choice = (
        [law for kind in kinds for law in kind.laws()],
        np.concatenate(choices),
    )
    worst, previous = _exact_tail(laws, choice, least), 0.0
    while worst > previous:  # Change one set's choice at a time, while that is worse.
        previous = worst
        for j, (_, chances) in enumerate(laws):
            for other in set(range(len(chances))) - {choice[j]}:
                trial = np.where(np.arange(len(laws)) == j, other, choice)
                if (tail := _exact_tail(laws, trial, least)) > worst:
                    worst, choice = tail, trial
    return worst


def _exact_tail(
    laws: list[tuple[np.ndarray, np.ndarray]], choice: np.ndarray, least: float
) -> float:
    """Sum the tail by meeting in the middle: list each half, then match by sorting."""
    halves = [(np.zeros(1), np.ones(1))] * 2
    for j in sorted(range(len(laws)), key=lambda j: -len(laws[j][0])):
        (sums, masses), other = sorted(halves, key=lambda half: len(half[0]))
        own, chances = laws[j]
        grown = (
            np.add.outer(sums, own).ravel(),
            np.outer(masses, chances[choice[j]]).ravel(),
        )
        halves = [grown, other]
    (left, left_mass), (right, right_mass) = halves
    order = np.argsort(right)
    tail = np.append(np.cumsum(right_mass[order][::-1])[::-1], 0)
    return float(left_mass @ tail[np.searchsorted(right[order], least - left)])

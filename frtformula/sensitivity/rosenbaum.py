"""Rosenbaum's bounds for a binary treatment in matched sets.

The worst hidden bias favours the units with the highest scores in each set (Rosenbaum
and Krieger 1990). What is left to find is how many of them; in a pair, it is one.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ndtr, softmax

from ..errors import FRTError
from ..inference.tails import (
    convolved,
    lattice_step,
    listed_tail,
    saddlepoint_tail,
    subset_masses,
)
from ..linear.groups import by_unit
from ..statistics.base import Evaluator

# Tails are summed exactly up to this many assignments: once for pairs, and many times
# in the search over larger sets.
_EXACT_PAIRS, _EXACT_SETS = 2**40, 2**28
# A set's assignments are listed if they are this few. A convolution may take this many
# steps, and where scores lie on no lattice it rounds a typical set's range to _CELLS.
_LISTED, _WORK, _CELLS = 2**14, 2e9, 256


# Huber's psi levels off at this many median absolute differences, as in sensitivitymv.
_TRIM = 2.5


def rosenbaum(
    evaluator: Evaluator, gamma: float, *, huber: bool, normal: bool
) -> np.ndarray:
    """Bound the p-value of the treated units' sum of scores, for each outcome."""
    setting, fit = evaluator.setting, evaluator.setting.fit
    blocks, clusters = setting.blocks, setting.clusters
    assert blocks is not None
    residuals = fit.x.span.scaled(evaluator.residuals)
    residuals = residuals if clusters is None else clusters.sums(residuals)
    treated = by_unit(fit.w[:, 0] == fit.w.max(), clusters)
    block = by_unit(blocks.codes, clusters)
    order = np.argsort(block, kind="stable")
    sizes, counts = np.bincount(block), np.bincount(block, treated).astype(int)
    starts = np.cumsum(sizes) - sizes
    shapes = [
        (order[starts[(sizes == size) & (counts == m), None] + np.arange(size)], m)
        for size, m in sorted(set(zip(sizes.tolist(), counts.tolist(), strict=True)))
        if 0 < m < size
    ]

    def bound(scores: np.ndarray, delta: float) -> float:
        if huber:
            scores = _huber_scores(scores, [units for units, _ in shapes])
        kinds = [
            _Sets.of(scores[units], treated[units], m, gamma, delta)
            for units, m in shapes
        ]
        return _worst_tail(
            [kind for kind in kinds if len(kind.scores)], 2 * delta, normal
        )

    signs = [setting.sign] if setting.sign else [1, -1]
    bounds = [
        min(bound(sign * r, delta) for sign in signs) * len(signs)
        for r, delta in zip(residuals.T, fit.delta, strict=True)
    ]
    return np.clip(bounds, 1e-300, 1.0)


def _huber_scores(values: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """Give each unit the mean psi of its differences from its set (Rosenbaum 2007)."""
    gaps = [values[units][:, :, None] - values[units][:, None, :] for units in sets]
    sizes = np.abs(
        np.concatenate([g[:, *np.triu_indices(g.shape[1], 1)].ravel() for g in gaps])
    )
    if (scale := np.median(sizes)) <= 1e-12:
        raise FRTError(
            "Huber's scores are scaled by the median difference within sets, which is zero "
            "here. Use the default scores."
        )
    scores = np.zeros(len(values))
    for units, own in zip(sets, gaps, strict=True):
        scores[units] = np.clip(own / (_TRIM * scale), -1, 1).mean(axis=2)
    return scores


def _log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@dataclass(frozen=True)
class _Sets:
    """Matched sets of one size with `m` `treated`. A row of `scores` falls to zero."""

    scores: np.ndarray
    treated: np.ndarray
    m: int
    gamma: float

    @classmethod
    def of(
        cls, scores: np.ndarray, treated: np.ndarray, m: int, gamma: float, delta: float
    ) -> "_Sets":
        """Sort each set, and leave out the constant ones, which no bias can move."""
        order = np.argsort(-scores, axis=1)
        scores, treated = (np.take_along_axis(v, order, 1) for v in (scores, treated))
        scores = scores - scores[:, -1:]
        varies = scores[:, 0] > min(delta, 1e-9)
        return cls(scores[varies], treated[varies], m, gamma)

    @property
    def log_ways(self) -> float:
        """The log of the number of assignments of one set."""
        return float(_log_choose(self.scores.shape[1], self.m))

    @property
    def is_small(self) -> bool:
        """Whether a set's assignments can be listed."""
        return self.log_ways <= math.log(_LISTED)

    def moments(self) -> np.ndarray:
        """Give the mean and variance of the treated sum: ``[2, favoured - 1, set]``."""
        m, size = self.m, self.scores.shape[1]
        sums = np.cumsum(self.scores, axis=1)
        squares = np.cumsum(self.scores**2, axis=1)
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
                within = (square - total**2 / n) / max(n - 1, 1)
                variance += within * (p @ (drawn * (n - drawn))) / n
            gap = upper[0] / top - lower[0] / (size - top)
            variance += gap**2 * (p @ (k - p @ k) ** 2)
        return out

    @cached_property
    def laws(self) -> tuple[np.ndarray, np.ndarray]:
        """The possible sums ``[set, way]``, and their pmf ``[favoured - 1, way]``."""
        size = self.scores.shape[1]
        chosen = np.array(list(itertools.combinations(range(size), self.m)))
        favoured = np.array([(chosen < top).sum(axis=1) for top in range(1, size)])
        pmf = softmax(favoured * math.log(self.gamma), axis=1)
        return self.scores[:, chosen].sum(axis=2), pmf

    def masses(self, choice: np.ndarray) -> list[np.ndarray]:
        """Give each set's probabilities of the sums 0, 1, 2, ..., for whole-number scores."""
        if self.is_small:
            sums, pmf = self.laws
            return [np.bincount(s, pmf[c]) for s, c in zip(sums, choice, strict=True)]
        place = np.arange(self.scores.shape[1])
        return [
            subset_masses(scores, self.m, np.where(place <= last, self.gamma, 1.0))
            for scores, last in zip(self.scores, choice, strict=True)
        ]


def _worst_tail(kinds: list[_Sets], tie: float, normal: bool) -> float:
    if not kinds:
        return 1.0
    least = sum(kind.scores[kind.treated].sum() for kind in kinds) - tie
    moments, slope = [kind.moments() for kind in kinds], 1e-9
    tried: dict[bytes, list[np.ndarray]] = {}
    # The largest mean is the usual choice (Gastwirth, Krieger and Rosenbaum 2000). In
    # the tail, variance is worth something too, at the slope of the normal deviate.
    for _ in range(8):
        choices = [
            (mean + slope * variance).argmax(axis=0) for mean, variance in moments
        ]
        tried[np.concatenate(choices).tobytes()] = choices
        mean, variance = np.sum(
            [
                own[:, c, np.arange(len(c))].sum(axis=1)
                for own, c in zip(moments, choices, strict=True)
            ],
            axis=0,
        )
        if normal:
            return float(ndtr((mean - least) / math.sqrt(variance)))
        slope = (least - mean) / (2 * variance)
    limit = _EXACT_PAIRS if all(k.scores.shape[1] == 2 for k in kinds) else _EXACT_SETS
    log_ways = sum(kind.log_ways * len(kind.scores) for kind in kinds)
    if log_ways <= math.log(limit) + 1e-9 and all(kind.is_small for kind in kinds):
        return _listed(kinds, choices, least)
    first, *later = tried.values()
    return max(_long_tail(kinds, own, least) for own in [first, *later[-1:]])


def _listed(kinds: list[_Sets], choices: list[np.ndarray], least: float) -> float:
    """Sum the tail exactly, changing one set's choice at a time while that is worse."""
    sets = [(sums, kind.laws[1]) for kind in kinds for sums in kind.laws[0]]

    def tail(choice: np.ndarray) -> float:
        laws = [(sums, own[c]) for (sums, own), c in zip(sets, choice, strict=True)]
        return listed_tail(laws, least)

    choice = np.concatenate(choices)
    worst, previous = tail(choice), 0.0
    while worst > previous:
        previous = worst
        for j, (_, pmf) in enumerate(sets):
            for other in set(range(len(pmf))) - {choice[j]}:
                trial = np.where(np.arange(len(sets)) == j, other, choice)
                if (found := tail(trial)) > worst:
                    worst, choice = found, trial
    return worst


def _long_tail(kinds: list[_Sets], choices: list[np.ndarray], least: float) -> float:
    """Convolve on the scores' own lattice, or on a fine one; else use a saddlepoint."""
    ranges = np.concatenate([kind.scores[:, 0] for kind in kinds])
    exact = lattice_step(np.concatenate([kind.scores.ravel() for kind in kinds]), 2**20)
    # The work of a convolution whose step is 1.
    span = sum(kind.scores[:, : kind.m].sum() for kind in kinds)
    shifts = sum(
        len(k.scores) * min(np.exp(min(k.log_ways, 20)), k.m * _CELLS) for k in kinds
    )
    work = span * shifts / 2 + sum(
        k.scores[:, : k.m].sum() * k.m * k.scores.shape[1]
        for k in kinds
        if not k.is_small
    )
    finest, typical = max(work / _WORK, span / 2**24), np.median(ranges) / _CELLS
    rounded = max(typical / 16, finest * 4) if finest * 4 <= typical else typical
    # A saddlepoint fails where one set outweighs the rest.
    is_lumpy = ranges.max() ** 2 > 0.1 * (ranges @ ranges) and all(
        k.is_small for k in kinds
    )
    if exact is not None and exact >= finest:
        step = exact
    elif rounded >= finest or is_lumpy:
        step = max(rounded, finest)
    else:
        return _saddlepoint(kinds, choices, least, exact or 0.0)
    whole = [
        replace(k, scores=np.round(k.scores / step).astype(np.intp)) for k in kinds
    ]
    masses = [own for k, c in zip(whole, choices, strict=True) for own in k.masses(c)]
    observed = sum(int(k.scores[k.treated].sum()) for k in whole)
    return float(convolved(masses)[observed:].sum())


def _saddlepoint(
    kinds: list[_Sets], choices: list[np.ndarray], least: float, step: float
) -> float:
    laws, normal = [], np.zeros(2)
    for kind, choice in zip(kinds, choices, strict=True):
        if kind.is_small:
            laws.append((kind.laws[0], kind.laws[1][choice]))
        else:  # A large set's own sum is close to normal.
            normal += kind.moments()[:, choice, np.arange(len(choice))].sum(axis=1)
    return saddlepoint_tail(laws, (normal[0], normal[1]), least, step)

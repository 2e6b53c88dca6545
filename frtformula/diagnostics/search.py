"""Forward selection of the terms that the treatment's or the outcome's model misses.

The outcome's residual is taken after the treatment, so the choice is the same whatever
the effect is. It never uses the sign or the size of their relation.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import norms
from . import candidates
from .candidates import Family, Feature

# A right model gets a first term with a chance of at most about _ENTRY. Once it is known
# to be wrong, each term with a p-value under _STAY is worth its columns.
_ENTRY, _STAY = 0.09, 0.03
# The same chance for the outcome alone. More terms would begin to copy its noise.
_ALONE = 0.3
_MOST_COLUMNS, _MOST_CELLS, _MOST_OUTCOMES = 80, 2**23, 32


@dataclass(frozen=True, eq=False)
class Target:
    """Scores by unit, and the covariates of the fit that left them.

    `weights` are the scores' variances.
    """

    x: Covariates
    scores: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Term:
    """A term that was found: the `level`-th of its family."""

    family: Family
    level: int

    @property
    def text(self) -> str:
        """Its spelling in a formula."""
        return self.family.terms[self.level]

    def columns(self) -> np.ndarray:
        """Build it on all rows."""
        return self.family.columns(slice(None))[:, : self.family.widths[self.level]]


class _Side:
    """The cross-products of the candidates and of one target, as terms are swept out."""

    def __init__(
        self, target: Target, columns: np.ndarray, units: np.ndarray | slice
    ) -> None:
        x = target.x if isinstance(units, slice) else target.x.take(units)
        weights, scores = target.weights[units], target.scores[units]
        # Where a treatment is all but certain, one exception would pass for a pattern.
        seen = weights > 1e-12 * weights.max()
        weights = np.where(seen, np.maximum(weights, 0.4 * weights[seen].mean()), 0)
        scores = scores / np.sqrt(np.where(seen, weights, np.inf))[:, None]
        span = x.weighted(weights).span
        self.df = int(seen.sum()) - span.rank
        # The scores have a variance of 1 if the model is right, and counts may have more.
        scores = scores / np.maximum(norms(scores) / np.sqrt(max(self.df, 1)), 1)
        # One wild residual would otherwise buy a term of its own.
        scores, left = scores.clip(-4, 4), span.demean(columns)
        self._floor = 1e-8 * np.einsum("ij,ij->j", left, left) + 1e-12 * len(left)
        left -= span.basis @ (span.basis.T @ left)
        self._gram, self._inner = left.T @ left, left.T @ scores
        self._squares = np.maximum((scores**2).sum(axis=0), self.df)

    def _whiten(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the inverse Cholesky factor of some columns, and mark those that are new."""
        floor = self._floor[block]
        gram = self._gram[block][:, block] + np.diag(floor)
        factor, failed = scipy.linalg.lapack.dpotrf(gram, lower=True)
        if failed:
            return np.zeros((len(block),) * 2), np.zeros(len(block), bool)
        # What is in the span already leaves a pivot of a few floors.
        is_new = np.diag(factor) ** 2 > 200 * floor
        return scipy.linalg.lapack.dtrtri(factor, lower=True)[0] * is_new[
            :, None
        ], is_new

    def tests(
        self, blocks: Sequence[np.ndarray], ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the chi-squared of each term, for the column that it fits best, and its df.

        A term runs from the start of its family's block to its place in `ends`.
        """
        pivots = np.diag(self._gram)
        is_new = pivots > 200 * self._floor
        gains = self._inner**2 / np.where(is_new, pivots, np.inf)[:, None]
        ranks = is_new * 1
        for block in blocks:
            whitening, is_new = self._whiten(block)
            gains[block] = np.cumsum((whitening @ self._inner[block]) ** 2, axis=0)
            ranks[block] = np.cumsum(is_new)
        shares = np.minimum(gains[ends] / (self._squares + 1e-300), 1 - 1e-12).max(
            axis=1
        )
        # Bartlett's factor makes this the F test, but for a small error.
        return -np.maximum(self.df - ranks[ends] / 2 - 1, 0) * np.log1p(-shares), ranks[
            ends
        ]

    def sweep(self, block: np.ndarray) -> None:
        """Take some columns out of all the others, and out of the target."""
        whitening, is_new = self._whiten(block)
        rows, fitted = whitening @ self._gram[block], whitening @ self._inner[block]
        self._gram -= rows.T @ rows
        self._inner -= rows.T @ fitted
        self._squares -= (fitted**2).sum(axis=0)
        self.df -= int(is_new.sum())


def search(
    features: Sequence[Feature],
    outcome: Target,
    equations: Sequence[Target],
    clusters: Groups | None,
    room: int,
) -> tuple[list[Term], list[Term]]:
    """Find the terms that are missing, with up to `room` columns in all.

    Also give those that the outcome alone calls for. The treatment had no say in them,
    so a test of the treatment's model against them is fair.
    """
    room = min(room, _MOST_COLUMNS)
    families = [*candidates.curves(features, room), *candidates.products(features)]
    if not families or room < 1:
        return [], []
    outcome = replace(outcome, scores=outcome.scores[:, :_MOST_OUTCOMES])
    units = _sample(
        outcome.x, _MOST_CELLS // sum(family.widths[-1] for family in families)
    )
    if clusters is None:
        families += _steps(features, [outcome], units)
        own = len(families)
        known = {family.terms[0] for family in families}
        families += [
            f for f in _steps(features, equations, units) if f.terms[0] not in known
        ]
        columns = np.hstack([family.columns(units) for family in families])
    else:
        own = len(families)
        columns = np.hstack(
            [clusters.means(f.columns(slice(None)))[units] for f in families]
        )
    sides = [_Side(target, columns, units) for target in (outcome, *equations)]
    outcomes = outcome.scores.shape[1]
    level = _ALONE / len(families)
    alone = _select(
        families[:own], [copy.deepcopy(sides[0])], outcomes, room, (level, level)
    )[0]
    return _finer(
        *_select(families, sides, outcomes, room, (_ENTRY / len(families), _STAY))
    ), alone


def _select(
    families: Sequence[Family],
    sides: Sequence[_Side],
    outcomes: int,
    room: int,
    levels: tuple[float, float],
) -> tuple[list[Term], int]:
    """Take terms while the best is significant; give them, and the room that is left.

    `levels` are for the first term, and for the later ones.
    """
    starts = np.cumsum([0, *(family.widths[-1] for family in families)])
    blocks = [np.arange(a, b) for a, b in itertools.pairwise(starts)]
    terms = [
        (j, level) for j, f in enumerate(families) for level in range(len(f.terms))
    ]
    ends = np.array([starts[j] + families[j].widths[level] - 1 for j, level in terms])
    tries = np.array([families[j].tests for j, _ in terms])
    wide = [block for block in blocks if len(block) > 1]
    chosen: dict[int, int] = {}
    while True:
        tests = [side.tests(wide, ends) for side in sides]
        widths = np.max([rank for _, rank in tests], axis=0)
        log_p = _log_pvalues(tests, outcomes) + np.log(tries)
        best = int(np.where((widths > 0) & (widths <= room), log_p, np.inf).argmin())
        level = levels[1] if chosen else levels[0]
        if not 0 < widths[best] <= room or log_p[best] > np.log(level):
            break
        family, resolution = terms[best]
        chosen[family] = max(resolution, chosen.get(family, 0))
        room -= widths[best]
        for side in sides:
            side.sweep(np.arange(starts[family], ends[best] + 1))
    return [Term(families[j], level) for j, level in chosen.items()], room


def _log_pvalues(
    tests: list[tuple[np.ndarray, np.ndarray]], outcomes: int
) -> np.ndarray:
    """Take the outcome's evidence, the treatment's, or their sum, whichever is strongest.

    A curve does harm where both have it, and then the sum finds it soonest.
    """

    def log_tail(chi: np.ndarray, df: np.ndarray) -> np.ndarray:
        df = np.maximum(df, 1)
        far = (
            df - chi + df * np.log(np.maximum(chi, 1e-9) / df)
        ) / 2  # Chernoff's bound.
        return np.where(far < -500, far * (chi > df), np.log(chdtrc(df, chi) + 1e-300))

    (chi, df), *others = tests
    found = [log_tail(chi, df) + np.log(outcomes)]
    for own, own_df in others:
        found.append(log_tail(own, own_df) + np.log(len(others)))
        found.append(log_tail(chi + own, df + own_df) + np.log(outcomes * len(others)))
    return np.min(found, axis=0) + (np.log(2.5) if others else 0)


def _steps(
    features: Sequence[Feature], targets: Sequence[Target], rows: np.ndarray | slice
) -> list[Family]:
    """Place a step in each number, for the first outcome and for each equation."""
    found = {}
    for feature in [f for f in features if not f.levels and len(f.distinct) > 3][:16]:
        for target in targets:
            score = target.scores[rows, 0]
            weights = target.weights[rows]
            if weights.any() and (
                family := candidates.step(feature, rows, score, weights)
            ):
                found[family.terms[0]] = family
    return list(found.values())


def _sample(x: Covariates, most: int) -> np.ndarray | slice:
    """Thin long data evenly, keeping whole the levels of a factor that has many."""
    every = -(-len(x.matrix) // most)
    if every == 1:
        return slice(None)
    if x.groups.count > 50 * every:
        return np.flatnonzero(x.groups.codes % every == 0)
    return np.sort(np.random.default_rng(0).choice(len(x.matrix), most, replace=False))


def _finer(terms: list[Term], room: int) -> list[Term]:
    """Go one resolution past what could be detected, since what is left is still bias."""
    out = []
    for term in terms:
        widths = term.family.widths
        if (
            term.level + 1 < len(widths)
            and (more := widths[term.level + 1] - widths[term.level]) <= room
        ):
            term, room = Term(term.family, term.level + 1), room - more
        out.append(term)
    # A covariate's factor spans all of its curves.
    factors = {
        term.family.uses
        for term in out
        if term.text.startswith("C(") and len(term.family.uses) == 1
    }
    return [t for t in out if t.family.uses not in factors or t.text.startswith("C(")]

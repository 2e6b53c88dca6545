"""Forward selection of the terms that the treatment's or the outcome's model misses.

The outcome's residual is taken after the treatment, so the choice is the same whatever
the effect is. It never uses the sign or the size of their relation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ..linear.groups import Groups
from . import candidates
from .candidates import Covariate, Form, NestedTerms
from .crossed_steps import crossings
from .score_tests import CandidatePool, ScoreTarget, ScoreTests

# A right model gets a first term with a probability of at most about _ENTRY. Once it is known
# to be wrong, each term with a p-value under _STAY is worth its columns.
_ENTRY, _STAY = 0.09, 0.03
# The same probability for the outcome alone. More terms would begin to copy its noise.
_ALONE = 0.3
# The outcome's evidence, the treatment's and their sum count for so many tests.
_VIEWS = 2.5
_MOST_COLUMNS, _MOST_CELLS, _MOST_OUTCOMES = 80, 2**23, 32


class AddedTerm(NamedTuple):
    """What a result keeps of a term that was found: its form, and the covariates it `uses`."""

    form: Form
    uses: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """A term that was found: the `level`-th of its family."""

    family: NestedTerms
    level: int

    @property
    def text(self) -> str:
        """Its spelling in a formula."""
        return self.family.spell(self.level)

    def columns(self) -> np.ndarray:
        """Build it on all rows."""
        return self.family.columns(slice(None))[: self.family.widths[self.level]].T


class Search:
    """The search for terms, with up to `room` columns in all."""

    def __init__(
        self,
        covariates: Sequence[Covariate],
        outcome: ScoreTarget,
        equations: Sequence[ScoreTarget],
        clusters: Groups | None,
        room: int,
    ) -> None:
        self._room, self._equations = min(room, _MOST_COLUMNS), equations
        families: list[NestedTerms] = []
        self._families = families
        if room > 0:
            families += candidates.curves(covariates, self._room)
            families += candidates.products(covariates)
        if not families:
            return
        outcome = replace(outcome, scores=outcome.scores[:, :_MOST_OUTCOMES])
        width = sum(family.widths[-1] for family in families)
        units = _sample(outcome.span.groups, _MOST_CELLS // width)
        self._stepped = covariates if clusters is None else []
        self._targets = [outcome, *equations]
        own, others = _steps(self._stepped, self._targets, units)
        self._shared = len(families) + len(own)  # The treatment placed the other steps.
        families += own + others
        if clusters is None:
            blocks = [f.columns(units) for f in families]
        else:
            blocks = [
                clusters.means(f.columns(slice(None)).T)[units].T for f in families
            ]
        self._pool = CandidatePool(blocks, units)
        self._outcome = ScoreTests(outcome, self._pool)
        self._outcomes = outcome.scores.shape[1]

    @cached_property
    def found(self) -> list[Term]:
        """The terms that any of the models is missing."""
        if not (families := self._families):
            return []
        others = [ScoreTests(e, self._pool) for e in self._equations]
        levels = _ENTRY / len(families), _STAY
        terms, room = self._select(families, [self._outcome, *others], levels)
        if not terms or not self._is_real(others, levels[0]):
            return []
        crossed, room = self._crossed(terms, room)
        return [*_finer(terms, room), *crossed]

    def _crossed(self, terms: list[Term], room: int) -> tuple[list[Term], int]:
        """Go on from the `terms` that were taken to products of steps; give the room left."""
        if not self._stepped or room < 3:
            return [], room
        units = self._pool.units
        scores = np.array([target.standard_scores(units) for target in self._targets])
        options = crossings([t.family for t in terms], self._stepped, units, scores)
        if not options:
            return [], room
        taken = np.vstack(
            [t.family.columns(units)[: t.family.widths[t.level]] for t in terms]
        )
        blocks = [np.vstack([f.columns(units) for f in own]) for own in options]
        pool = CandidatePool([*blocks, taken], units)
        sides = [
            ScoreTests(target, pool).given(slice(pool.starts[-2], None))
            for target in self._targets
        ]
        families = [
            replace(own[-1], widths=[len(b)])
            for own, b in zip(options, blocks, strict=True)
        ]
        level = _ENTRY / len(options)
        chosen, room = self._select(families, sides, (level, level), room)
        parts = (f for term in chosen for f in options[families.index(term.family)])
        return [Term(family, 0) for family in parts], room

    def _is_real(self, others: list[ScoreTests], level: float) -> bool:
        """Tell whether a term would enter even if the treatment's variance is unequal.

        The robust variances do not choose the terms: they would take a square for a spline.
        """

        def enters(sides: list[ScoreTests], level: float) -> bool:
            return bool(self._select(self._families, sides, (level, 0))[0])

        if all(e.robust is None for e in self._equations) or enters(
            [self._outcome], level / _VIEWS
        ):
            return True
        robust = [
            own
            if e.robust is None
            else ScoreTests(replace(e, weights=e.robust), self._pool)
            for e, own in zip(self._equations, others, strict=True)
        ]
        return enters([self._outcome, *robust], level)

    @cached_property
    def own(self) -> list[Term]:
        """The terms that the outcome alone calls for.

        The treatment had no say in them, so a test of its model against them is fair.
        """
        if not (families := self._families):
            return []
        level = _ALONE / len(families)
        return self._select(families[: self._shared], [self._outcome], (level, level))[
            0
        ]

    def _select(
        self,
        families: Sequence[NestedTerms],
        sides: list[ScoreTests],
        levels: tuple[float, float],
        room: int | None = None,
    ) -> tuple[list[Term], int]:
        """Take terms while the best is significant; give them, and the room that is left.

        `levels` are for the first term, and for the later ones, of which 0 allows none.
        """
        starts = sides[0].pool.starts.tolist()
        terms = [
            (j, level) for j, f in enumerate(families) for level in range(len(f.widths))
        ]
        ends = np.array(
            [starts[j] + families[j].widths[level] - 1 for j, level in terms]
        )
        log_tries = np.log([families[j].tests for j, _ in terms])
        # No p-value above this is taken, even in the family that counts for least.
        ceiling = min(max(levels) / min(family.tests for family in families), _ALONE)
        chosen: dict[int, int] = {}
        room = self._room if room is None else room
        while True:
            tests = [side.tests(ends) for side in sides]
            widths = np.max([rank for _, rank in tests], axis=0)
            log_p = _log_pvalues(tests, self._outcomes, ceiling) + log_tries
            best = int(
                np.where((widths > 0) & (widths <= room), log_p, np.inf).argmin()
            )
            level = levels[1] if chosen else levels[0]
            if not 0 < widths[best] <= room or log_p[best] > np.log(level):
                break
            family, resolution = terms[best]
            chosen[family] = max(resolution, chosen.get(family, 0))
            room -= widths[best]
            if not levels[1]:
                break
            sides = [
                side.given(slice(starts[family], ends[best] + 1)) for side in sides
            ]
        return [Term(families[j], level) for j, level in chosen.items()], room


def _log_pvalues(
    tests: list[tuple[np.ndarray, np.ndarray]], outcomes: int, ceiling: float
) -> np.ndarray:
    """Take the outcome's evidence, the treatment's, or their sum, whichever is strongest.

    A curve does harm where both have it, and then the sum finds it soonest. A p-value
    above the `ceiling` is not worked out, and may be given too large.
    """
    (chi, df), *others = tests
    found = [(chi, df, outcomes)]
    for own, own_df in others:
        found.append((own, own_df, len(others)))
        found.append((chi + own, df + own_df, outcomes * len(others)))
    chi, df, tries = map(np.array, zip(*found, strict=True))
    views, df = _VIEWS if others else 1, np.maximum(df, 1)
    most = int(df.max()) // 32 * 32 + 32  # Rounded up, so that rounds share a table.
    is_small = chi > _critical(ceiling / views, most)[df - 1]
    chi, df = chi[is_small], df[is_small]
    # Where the p-value underflows, Chernoff's bound will do.
    chernoff = (df - chi + df * np.log(chi / df)) / 2
    log_p = np.zeros(is_small.shape)
    log_p[is_small] = np.where(
        chernoff < -500, chernoff, np.log(chdtrc(df, chi) + 1e-300)
    )
    return (log_p + np.log(tries)[:, None]).min(axis=0) + np.log(views)


@lru_cache(64)
def _critical(level: float, most: int) -> np.ndarray:
    """Tabulate the critical values of chi-squared, from 1 degree of freedom to `most`."""
    return chdtri(np.arange(1, most + 1), level)


def _steps(
    covariates: Sequence[Covariate],
    targets: Sequence[ScoreTarget],
    rows: np.ndarray | slice,
) -> tuple[list[NestedTerms], list[NestedTerms]]:
    """Place a step in each number for the first target, and any others for the rest."""
    scores = np.array([target.scores[rows, 0] for target in targets])
    weights = np.array([target.weights[rows] for target in targets])
    numbers = [f for f in covariates if not f.levels and len(f.distinct) > 3][:16]
    return candidates.steps(numbers, rows, scores, weights) if numbers else ([], [])


def _sample(groups: Groups, most: int) -> np.ndarray | slice:
    """Thin long data evenly, keeping whole the levels of a factor that has many."""
    rows = len(groups.codes)
    every = -(-rows // most)
    if every == 1:
        return slice(None)
    if groups.count > 50 * every:
        return np.flatnonzero(groups.codes % every == 0)
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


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
    factors = {term.family.uses for term in out if term.family.form is Form.FACTOR}
    return [
        t for t in out if t.family.uses not in factors or t.family.form is Form.FACTOR
    ]

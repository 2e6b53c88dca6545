"""How much of a model's scores each candidate term would explain, given those taken."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..kernels.selection import nested_fits, sweep
from ..linear.effects import FixedEffects
from ..linear.span import Span, norms

# What is in the span already leaves a pivot of a few floors.
_NEW = 200


@dataclass(frozen=True, eq=False)
class ScoreTarget:
    """Scores by unit, and the span of the fit that left them.

    `weights` are the scores' variances, and `also` further orthonormal columns of the fit.
    `robust` are variances that allow for heteroskedasticity that the model lacks.
    """

    span: Span
    scores: np.ndarray
    weights: np.ndarray
    also: np.ndarray | None = None
    robust: np.ndarray | None = None

    def standard_scores(self, units: np.ndarray | slice) -> np.ndarray:
        """Give the first column of scores with a variance of 1, and no wild value."""
        scores = self.scores[units, 0]
        return (scores / (scores.std() + 1e-300)).clip(-4, 4)


class CandidatePool:
    """The candidates' columns on the `units` that are searched, in a block for each family.

    Attributes
    ----------
    values : ndarray
        ``[column, unit]``.
    starts : ndarray
        Where each block starts, and where the last one ends.
    widths : ndarray
        Each block's number of columns.
    places : ndarray
        Each column's place in its block.
    """

    def __init__(self, blocks: Sequence[np.ndarray], units: np.ndarray | slice) -> None:
        self.units, self.values = units, np.concatenate(blocks)
        self.starts = np.cumsum([0, *map(len, blocks)])
        self.widths = np.diff(self.starts)
        self.places = np.arange(len(self.values)) - self.starts[:-1].repeat(self.widths)

    def grams(self, columns: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Give the products within blocks of `columns` times `roots`, as the kernels want."""
        grams, firsts = np.zeros((len(columns), self.widths.max())), self.starts[:-1]
        is_wide = self.widths > 1
        for first, width in zip(firsts[is_wide], self.widths[is_wide], strict=True):
            own = columns[first : first + width] * roots
            grams[first : first + width, :width] = own @ own.T
        alone = columns[firsts[~is_wide]]
        grams[firsts[~is_wide], 0] = np.square(alone, out=alone) @ roots**2
        return grams


class ScoreTests:
    """The candidates and one target, as terms are swept out of both.

    The columns themselves never change, and are weighted only in products. `_known` has
    their coordinates on what has been swept out, so that a cross-product of residuals is
    that of columns less that of these.
    """

    def __init__(self, target: ScoreTarget, pool: CandidatePool) -> None:
        units, self.pool = pool.units, pool
        weights, scores = target.weights[units], target.scores[units]
        # Where a treatment is all but certain, one exception would pass for a pattern.
        seen = weights > 1e-12 * weights.max()
        weights = np.where(seen, np.maximum(weights, 0.4 * weights[seen].mean()), 0)
        scores = scores / np.sqrt(np.where(seen, weights, np.inf))[:, None]
        factors = [target.span.groups, *target.span.effects.further]
        if not isinstance(units, slice):
            factors = [factor.take(units) for factor in factors]
        effects = FixedEffects(factors[0], factors[1:], weights)
        given = [m[units].T for m in (target.span.basis, target.also) if m is not None]
        basis = _orthonormal(_centred(np.vstack(given), effects), 1e-9 * weights.max())
        self.df = int(seen.sum()) - effects.rank - len(basis)
        # The scores have a variance of 1 if the model is right, and counts may have more.
        scores = scores / np.maximum(norms(scores) / np.sqrt(max(self.df, 1)), 1)
        # One wild residual would otherwise buy a term of its own.
        scores = scores.clip(-4, 4)
        self._squares = np.maximum((scores**2).sum(axis=0), self.df)
        columns, roots = pool.values, np.sqrt(weights)
        if effects.rank > 1:
            columns = columns - effects.solve_weighted(columns.T).T
        self._columns, self._weights = columns, weights
        self._inner = columns @ (scores * roots[:, None])
        self._grams = pool.grams(columns, roots)
        # A lone intercept is swept out with the rest, which saves a copy of all the columns.
        basis = np.vstack([roots / np.sqrt(weights.sum()), basis])
        known, self._known = (basis * roots) @ columns.T, np.empty((0, len(columns)))
        squares = self._grams[np.arange(len(columns)), pool.places] - known[0] ** 2
        self._floor = 1e-8 * np.abs(squares) + 1e-12 * len(weights)
        self._sweep(known, basis @ scores)

    def _sweep(self, known: np.ndarray, fitted: np.ndarray) -> None:
        """Take out directions on which the columns and the scores have these coordinates."""
        self._grams = self._grams.copy()
        sweep(self.pool.starts, known, self._grams)
        self._inner = self._inner - known.T @ fitted
        self._known = np.concatenate([self._known, known])

    def given(self, block: slice) -> ScoreTests:
        """Take some columns out of all the others, and out of the target."""
        rows = (self._columns[block] * self._weights) @ self._columns.T
        rows -= self._known[:, block].T @ self._known
        floor = self._floor[block]
        factor, failed = lapack.dpotrf(rows[:, block] + np.diag(floor), lower=True)
        if failed:
            return self
        is_new = factor.diagonal() ** 2 > _NEW * floor
        whitening = lapack.dtrtri(factor, lower=True)[0][is_new]
        fitted, other = whitening @ self._inner[block], copy.copy(self)
        other._sweep(whitening @ rows, fitted)
        other._squares = self._squares - (fitted**2).sum(axis=0)
        other.df = self.df - len(whitening)
        return other

    def tests(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the chi-squared of each term, for the column that it fits best, and its df.

        A term runs from the start of its family's block to its place in `ends`.
        """
        (count, width), inner = self._grams.shape, self._inner
        ranks, shares = np.empty(count, np.intp), np.empty(count)
        nested_fits(
            self.pool.starts,
            self._grams,
            _NEW * self._floor,
            inner / np.sqrt(np.maximum(self._squares, 1e-300)),
            np.empty((width, width)),
            np.empty((width, inner.shape[1])),
            np.empty(inner.shape[1]),
            ranks,
            shares,
        )
        shares, df = shares[ends], ranks[ends]
        # Bartlett's factor makes this the F test, but for a small error.
        factor = np.maximum(self.df - df / 2 - 1, 0)
        return -factor * np.log1p(-np.minimum(shares, 1 - 1e-12)), df


def _centred(rows: np.ndarray, effects: FixedEffects) -> np.ndarray:
    """Take the effects out of each row, and scale it by the root of their weights."""
    assert effects.weights is not None
    out = rows - effects.solve_weighted(rows.T).T
    out *= np.sqrt(effects.weights)
    return out


def _orthonormal(rows: np.ndarray, floor: float) -> np.ndarray:
    """Give a basis of some rows, less the directions whose sum of squares is under `floor`."""
    gram = rows @ rows.T
    if gram.diagonal().max(initial=0) <= floor:
        return rows[:0]
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=floor, lower=True)
    whitening = lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)[0]
    return whitening @ rows[pivots[:rank] - 1]

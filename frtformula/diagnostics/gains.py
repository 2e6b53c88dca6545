"""How much of a model's scores each candidate term would explain, given those taken."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..linear.effects import FixedEffects
from ..linear.span import Span, norms

# What is in the span already leaves a pivot of a few floors.
_NEW = 200


@dataclass(frozen=True, eq=False)
class Target:
    """Scores by unit, and the span of the fit that left them.

    `weights` are the scores' variances, and `also` further orthonormal columns of the fit.
    `wary` are variances that allow for an unequal spread which the model lacks.
    """

    span: Span
    scores: np.ndarray
    weights: np.ndarray
    also: np.ndarray | None = None
    wary: np.ndarray | None = None


class Pool:
    """The candidates' columns on the `units` that are searched, in a block for each family.

    Attributes
    ----------
    values : ndarray
        ``[column, unit]``. The last column is zero.
    starts : ndarray
        Where each block starts, and where the last one ends.
    wide : list of slice
        The blocks of several columns.
    padded : ndarray
        Those blocks' columns, made equally many by repeating the column of zeros.
    """

    def __init__(self, blocks: Sequence[np.ndarray], units: np.ndarray | slice) -> None:
        self.units = units
        self.values = np.concatenate([*blocks, np.zeros_like(blocks[0][:1])])
        self.starts = np.cumsum([0, *map(len, blocks)])
        firsts, ends = self.starts[:-1], self.starts[1:]
        firsts, ends = firsts[ends > firsts + 1], ends[ends > firsts + 1]
        self.wide = list(map(slice, firsts, ends))
        places = firsts[:, None] + np.arange((ends - firsts).max(initial=0))
        self.padded = np.where(places < ends[:, None], places, self.starts[-1])


class Gains:
    """The candidates and one target, as terms are swept out of both.

    The columns themselves never change, and are weighted only in products. `_known` has
    their coordinates on what has been swept out, so that a cross-product of residuals is
    that of columns less that of these.
    """

    def __init__(self, target: Target, pool: Pool) -> None:
        units, self._pool = pool.units, pool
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
        self._pivots = np.einsum("ij,ij,j->i", columns, columns, weights)
        self._grams = np.zeros((*pool.padded.shape, pool.padded.shape[1]))
        for gram, block in zip(self._grams, pool.wide, strict=True):
            own = columns[block] * roots
            gram[: len(own), : len(own)] = own @ own.T
        # A lone intercept is swept out with the rest, which saves a copy of all the columns.
        basis = np.vstack([roots / np.sqrt(weights.sum()), basis])
        known, self._known = (basis * roots) @ columns.T, np.empty((0, len(columns)))
        self._floor = 1e-8 * np.abs(self._pivots - known[0] ** 2) + 1e-12 * len(weights)
        self._sweep(known, basis @ scores)

    def _sweep(self, known: np.ndarray, fitted: np.ndarray) -> None:
        """Take out directions on which the columns and the scores have these coordinates."""
        by_block = known.T[self._pool.padded]
        self._grams = self._grams - by_block @ by_block.transpose(0, 2, 1)
        self._pivots = self._pivots - np.einsum("ij,ij->j", known, known)
        self._inner = self._inner - known.T @ fitted
        self._known = np.concatenate([self._known, known])

    def given(self, block: slice) -> Gains:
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
        is_new = self._pivots > _NEW * self._floor
        gains = self._inner**2 / np.where(is_new, self._pivots, np.inf)[:, None]
        ranks, padded = is_new * 1, self._pool.padded
        if len(padded):
            floors = self._floor[padded]
            pivots, z = _forward(self._grams, floors, self._inner[padded])
            is_new = pivots > _NEW * floors
            gains[padded] = (z**2 * is_new[:, :, None]).cumsum(axis=1)
            ranks[padded] = is_new.cumsum(axis=1)
        shares, df = (gains[ends] / (self._squares + 1e-300)).max(axis=1), ranks[ends]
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


def _forward(
    grams: np.ndarray, floors: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factor each ``gram + diag(floor)`` as LL'; give its pivots, and L^-1 inner."""
    # The factor of [[G, b], [b', huge]] has L^-1 b in its last rows, so one call does all.
    count, width, outcomes = inner.shape
    whole = np.zeros((count, width + outcomes, width + outcomes))
    whole[:, :width, :width], whole[:, width:, :width] = grams, inner.transpose(0, 2, 1)
    diagonal = np.einsum("bjj->bj", whole)
    diagonal[:, :width] += floors
    diagonal[:, width:] = 1e100
    try:
        factor = np.linalg.cholesky(whole)
    except (
        np.linalg.LinAlgError
    ):  # Rounding has spoilt a block, which then gains nothing.
        tries = (lapack.dpotrf(own, lower=True) for own in whole)
        factor = np.array([0 * own if failed else own for own, failed in tries])
    pivots = np.einsum("bjj->bj", factor)[:, :width] ** 2
    return pivots, factor[:, width:, :width].transpose(0, 2, 1)

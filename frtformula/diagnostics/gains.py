"""How much of a model's scores each candidate term would explain, given those taken."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..linear.effects import FixedEffects
from ..linear.span import Span, norms


@dataclass(frozen=True, eq=False)
class Target:
    """Scores by unit, and the span of the fit that left them.

    `weights` are the scores' variances, and `also` further orthonormal columns of the fit.
    """

    span: Span
    scores: np.ndarray
    weights: np.ndarray
    also: np.ndarray | None = None


class Gains:
    """The cross-products of the candidates and of one target, as terms are swept out.

    `columns` has a row for each candidate column, on the `units` that are searched.
    """

    def __init__(
        self, target: Target, columns: np.ndarray, units: np.ndarray | slice
    ) -> None:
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
        both = np.vstack([columns, *given])
        both -= effects.solve_weighted(both.T).T
        both *= np.sqrt(weights)
        gram, count = both @ both.T, len(columns)
        whitening = _pivoted_whitening(gram[count:, count:], 1e-9 * weights.max())
        self.df = int(seen.sum()) - effects.rank - len(whitening)
        # The scores have a variance of 1 if the model is right, and counts may have more.
        scores = scores / np.maximum(norms(scores) / np.sqrt(max(self.df, 1)), 1)
        # One wild residual would otherwise buy a term of its own.
        scores = scores.clip(-4, 4)
        inner, known = both @ scores, whitening @ gram[count:, :count]
        self._floor = 1e-8 * np.diag(gram)[:count] + 1e-12 * len(weights)
        self._gram = gram[:count, :count] - known.T @ known
        self._inner = inner[:count] - known.T @ (whitening @ inner[count:])
        self._squares = np.maximum((scores**2).sum(axis=0), self.df)

    def _whiten(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give the inverse Cholesky factor of some columns, and mark those that are new."""
        floor = self._floor[block]
        gram = self._gram[block, block] + np.diag(floor)
        factor, failed = lapack.dpotrf(gram, lower=True)
        if failed:
            return 0 * gram, np.zeros(len(gram), bool)
        # What is in the span already leaves a pivot of a few floors.
        is_new = factor.diagonal() ** 2 > 200 * floor
        return lapack.dtrtri(factor, lower=True)[0] * is_new[:, None], is_new

    def tests(
        self, blocks: Sequence[slice], ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the chi-squared of each term, for the column that it fits best, and its df.

        A term runs from the start of its family's block to its place in `ends`.
        """
        pivots = self._gram.diagonal()
        is_new = pivots > 200 * self._floor
        gains = self._inner**2 / np.where(is_new, pivots, np.inf)[:, None]
        ranks = is_new * 1
        for block in blocks:
            whitening, is_new = self._whiten(block)
            gains[block] = ((whitening @ self._inner[block]) ** 2).cumsum(axis=0)
            ranks[block] = is_new.cumsum()
        shares, df = (gains[ends] / (self._squares + 1e-300)).max(axis=1), ranks[ends]
        # Bartlett's factor makes this the F test, but for a small error.
        factor = np.maximum(self.df - df / 2 - 1, 0)
        return -factor * np.log1p(-np.minimum(shares, 1 - 1e-12)), df

    def given(self, block: slice) -> Gains:
        """Take some columns out of all the others, and out of the target."""
        whitening, is_new = self._whiten(block)
        rows, fitted = whitening @ self._gram[block], whitening @ self._inner[block]
        other = copy.copy(self)
        other._gram = self._gram - rows.T @ rows
        other._inner = self._inner - rows.T @ fitted
        other._squares = self._squares - (fitted**2).sum(axis=0)
        other.df = self.df - int(is_new.sum())
        return other


def _pivoted_whitening(gram: np.ndarray, floor: float) -> np.ndarray:
    """Give rows that turn some columns into an orthonormal basis of their span."""
    if gram.diagonal().max(initial=0) <= floor:
        return np.empty((0, len(gram)))
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=floor, lower=True)
    whitening = np.zeros((rank, len(gram)))
    triangle = np.tril(factor[:rank, :rank])
    whitening[:, pivots[:rank] - 1] = lapack.dtrtri(triangle, lower=True)[0]
    return whitening

"""Least squares on the dummies of any number of factors, without writing them out."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy import sparse

from .groups import Groups
from .memory import require_room


def _dummies(factors: Sequence[Groups], rows: int) -> sparse.csr_array:
    starts = np.cumsum([0, *(factor.count for factor in factors)])
    levels = np.column_stack(
        [f.codes + s for f, s in zip(factors, starts, strict=False)]
    )
    pointers = np.arange(0, levels.size + 1, len(factors))
    return sparse.csr_array(
        (np.ones(levels.size), levels.ravel(), pointers), (rows, starts[-1])
    )


class FixedEffects:
    """The first factor is taken out by its means, and the `further` ones by a solve.

    Their system has a row for each of their levels, so the largest factor goes first.

    Attributes
    ----------
    share : ndarray
        One over the weight of each level of the first factor, or 0 if it has none.
    centres : sparse array
        The weighted mean of each further dummy in each level of the first factor.
    root : ndarray
        L, with LL' a generalised inverse of the centred further dummies' cross-product.
    """

    def __init__(
        self,
        groups: Groups,
        further: Sequence[Groups] = (),
        weights: np.ndarray | None = None,
    ) -> None:
        self.groups, self.further, self.weights = groups, further, weights
        self.totals = groups.sizes() * 1.0 if weights is None else groups.sums(weights)
        self.share = np.zeros(groups.count)
        np.divide(1, self.totals, out=self.share, where=self.totals > 1e-300)
        self.root = np.empty((0, 0))
        if not further:
            return
        rows, names = len(groups.codes), ", ".join(factor.name for factor in further)
        size = sum(factor.count for factor in further)
        require_room(size, size, f"the levels of {names}")
        self.dummies = _dummies(further, rows)
        weighted = self.dummies if weights is None else self.dummies * weights[:, None]
        sums = sparse.csr_array(_dummies([groups], rows).T @ weighted)
        self.centres = sparse.csr_array(sums * self.share[:, None])
        raw = self.dummies.T @ weighted
        scale = np.maximum(raw.diagonal(), 1e-300) ** -0.5
        gram = (raw - sums.T @ self.centres).toarray() * scale * scale[:, None]
        # Pivoting finds the rank, which falls by one for each connected set of levels.
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
            gram, tol=1e-10, overwrite_a=True
        )
        rank = rank if factor[0, 0] > 1e-5 else 0
        self.root = np.zeros((size, rank))
        if rank:
            self.root[pivots[:rank] - 1] = scipy.linalg.solve_triangular(
                factor[:rank, :rank], np.eye(rank), check_finite=False
            )
        self.root *= scale[:, None]

    @property
    def rank(self) -> int:
        """The number of effects that the rows identify."""
        return int(np.count_nonzero(self.share)) + self.root.shape[1]

    def coordinates(self, sums: np.ndarray, further_sums: np.ndarray) -> np.ndarray:
        """Turn sums by level into coordinates on what only the further factors span."""
        return self.root.T @ (further_sums - self.centres.T @ sums)

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Give the fit to ``score / weights``, by row, or one row for a lone intercept."""
        sums = self.groups.sums(score)
        means = (sums.T * self.share).T
        if not self.further:
            return self.groups.expand(means)
        effects = self.root @ self.coordinates(sums, self.dummies.T @ score)
        return (
            self.groups.expand(means - self.centres @ effects) + self.dummies @ effects
        )

    def solve_weighted(self, values: np.ndarray) -> np.ndarray:
        """Give the fit to `values` themselves."""
        if self.weights is None:
            return self.solve(values)
        if self.groups.count == 1 and not self.further:  # This needs no copy of them.
            return (self.weights @ values * self.share[0])[None]
        return self.solve((values.T * self.weights).T)

    def demean(self, values: np.ndarray) -> np.ndarray:
        """Subtract the fit, twice: a large offset leaves rounding behind."""
        out = values - self.solve_weighted(values)
        out -= self.solve_weighted(out)
        return out

"""An orthonormal basis of the covariates, and least squares on it."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .effects import FixedEffects
from .groups import Groups

# A column counts as collinear when less than this share of it is new.
_NEW = 1e-10
# Rows that are factored or weighted at a time: they stay in the cache, and the basis is
# never copied whole.
_CHUNK = 2048


def norms(values: np.ndarray) -> np.ndarray:
    """Measure the length of each column, safe from overflow and underflow."""
    return np.array([blas.dnrm2(v) if len(v) else 0.0 for v in values.T])


def independent_columns(matrix: np.ndarray, floors: np.ndarray) -> list[int]:
    """List the columns that add a length of more than their floor to earlier ones."""
    basis = np.empty((len(matrix), min(matrix.shape)), order="F")
    kept: list[int] = []
    for j, column in enumerate(matrix.T):
        earlier = basis[:, : len(kept)]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            column = column - earlier @ (column @ earlier)
        length = np.linalg.norm(column)
        if length > floors[j] and len(kept) < basis.shape[1]:
            basis[:, len(kept)] = column / length
            kept.append(j)
    return kept


def _qr(work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scipy.linalg.qr(work, mode="economic", overwrite_a=True, check_finite=False)


def _drop_collinear(
    triangle: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, list[int]]:
    """Give the R of the independent columns, the rotation of Q that it needs, and them."""
    rank, width = triangle.shape
    is_new = np.abs(triangle.diagonal()) > floors[:rank]
    if rank == width and is_new.all():
        return None, triangle, list(range(width))
    first = int(np.append(is_new, False).argmin())  # Earlier columns stay as they are.
    later = independent_columns(triangle[first:, first:], floors[first:])
    kept = [*range(first), *(first + j for j in later)]
    return *np.linalg.qr(triangle[:, kept]), kept


def _factor(
    work: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Give Q and R of the independent columns, and list those. `work` is overwritten."""
    rows, width = work.shape
    if not width:
        return work, np.empty((0, 0)), []
    if rows < 8 * _CHUNK or 16 * width > _CHUNK:
        basis, triangle = _qr(work)
        rotation, triangle, kept = _drop_collinear(triangle, floors)
        return basis if rotation is None else basis @ rotation, triangle, kept
    # Tall-skinny QR: factor each chunk of rows, and then their stacked triangles.
    chunks, triangles = np.array_split(work, rows // _CHUNK), []
    for chunk in chunks:
        chunk[:], own = _qr(np.asfortranarray(chunk))
        triangles.append(own)
    top, triangle, kept = _factor(np.vstack(triangles), floors)
    for chunk, own in zip(chunks, np.split(top, len(chunks)), strict=True):
        chunk[:, : len(kept)] = (own.T @ chunk.T).T
    return work[:, : len(kept)], triangle, kept


class Span:
    """The space of some fixed effects and the columns of a matrix.

    If the effects have weights, the basis and every residual are scaled by their square
    root, so that plain sums of products are the weighted ones.

    Attributes
    ----------
    basis : ndarray
        Q, orthonormal and orthogonal to the dummies.
    kept : list of int
        The columns that were not collinear with the dummies or earlier columns.
    triangle : ndarray
        R, such that QR is the kept columns less their group means.
    """

    def __init__(
        self, matrix: np.ndarray, effects: FixedEffects, precision: float
    ) -> None:
        self.effects, self.groups = effects, effects.groups
        self.scale = None if effects.weights is None else np.sqrt(effects.weights)
        rows, width = matrix.shape
        work = np.empty((rows, width), order="F")
        for block in [slice(None)] if rows < 2**14 else range(width):
            work[:, block] = self.demean(matrix[:, block])
        raw, length = norms(self.scaled(matrix)), norms(work)
        varying = length > (1e-12 if effects.further else 2.0**-50) * raw
        length[~varying] = np.inf
        work /= length
        # What rounding put into one column can pass for new in any later one.
        rounding = np.minimum(2 * precision * raw / length, 1e-5)
        floors = np.maximum.accumulate(np.maximum(rounding, _NEW))
        self.basis, triangle, self.kept = _factor(work, floors)
        self.triangle: np.ndarray = triangle * length[self.kept]

    @property
    def rank(self) -> int:
        """The dimension, with the intercept or the dummies."""
        return self.effects.rank + len(self.kept)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row, which is 1 in ordinary least squares."""
        weights = self.effects.weights
        return np.ones(len(self.basis)) if weights is None else weights

    def scaled(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply rows by the root of their weight, or with `power` -1 undo that."""
        return values if self.scale is None else (values.T * self.scale**power).T

    def demean(self, values: np.ndarray) -> np.ndarray:
        """Take the fixed effects out."""
        return self.scaled(self.effects.demean(values))

    def residual(self, values: np.ndarray) -> np.ndarray:
        """Find the part of each column that is outside the span."""
        out = self.demean(values)
        for _ in range(2 if self.kept else 0):
            out -= self.basis @ (self.basis.T @ out)
        return out

    def coefficients(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn coordinates in the basis into coefficients of the kept columns."""
        if not self.kept:
            return coordinates
        return scipy.linalg.solve_triangular(
            self.triangle, coordinates, check_finite=False
        )


def inverse_root(information: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """Find L with LL' the pseudo-inverse, leaving out directions with no information."""
    factor, failed = lapack.dpotrf(information)
    if len(information) and not failed:
        root = lapack.dtrtri(factor)[0]
        # The smallest eigenvalue is at least 1 / |L|^2, so none would be left out.
        with np.errstate(over="ignore"):
            if np.vdot(root, root) * max(floor, 1e-12 * information.trace()) < 1:
                return root
    values, vectors = np.linalg.eigh(information)
    keep = values > max(floor, 1e-14 * values.max(initial=0.0), 1e-300)
    return vectors[:, keep] / np.sqrt(values[keep])


class WeightedLeastSquares:
    """Weighted least squares on a span. A weight of zero leaves a row out.

    Attributes
    ----------
    centres : ndarray
        The weighted mean of the basis in each group.
    root : ndarray
        L, with LL' the inverse of the weighted cross-product of the centred basis.
    """

    def __init__(self, span: Span, weights: np.ndarray) -> None:
        self.span, self.weights = span, weights
        groups, basis = span.groups, span.basis
        self.effects = FixedEffects(groups, span.effects.further, weights)
        self.inverse = self.effects.share
        # No group means can stand for several factors, so they leave the basis at once.
        self._basis = basis = (
            self.effects.demean(basis) if self.effects.further else basis
        )
        if groups.count == 1:
            self.centres = (weights @ basis * self.inverse)[None]
        else:
            sums = [groups.sums(column * weights) for column in basis.T]
            self.centres = (np.reshape(sums, (-1, groups.count)) * self.inverse).T
        information = np.zeros((basis.shape[1],) * 2)
        for start in range(0, len(basis), _CHUNK):
            rows = slice(start, start + _CHUNK)
            part = (
                basis[rows]
                - self.centres[groups.codes[rows] if groups.count > 1 else 0]
            )
            part *= np.sqrt(weights[rows])[:, None]
            information += part.T @ part
        self.root = inverse_root(information, 1e-15 * weights.max())

    @property
    def rank(self) -> int:
        """The number of parameters that the weighted rows identify."""
        return self.effects.rank + self.root.shape[1]

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Find Z (Z'DZ)^-1 Z' score: the fit to ``score / weights``, on every row."""
        groups, basis = self.span.groups, self._basis
        sums = groups.sums(score)
        slopes = self.root @ ((score @ basis - sums @ self.centres) @ self.root)
        if self.effects.further:
            return basis @ slopes + self.effects.solve(score)
        effects = sums * self.inverse - self.centres @ slopes
        unseen = self.inverse == 0
        if unseen.any() and not unseen.all():
            effects[unseen] = np.average(effects, weights=self.effects.totals)
        return basis @ slopes + groups.expand(effects)

    def leverages(self, clusters: Groups | None) -> np.ndarray:
        """Give each row's leverage, or that of its cluster's mean.

        Of several absorbed factors, only the largest is counted.
        """
        codes = self.span.groups.codes
        z, share = (self._basis - self.centres[codes]) @ self.root, self.inverse[codes]
        if clusters is None:
            return self.weights * ((z**2).sum(axis=1) + share)
        totals = clusters.sums(z * self.weights[:, None])
        weights = np.maximum(clusters.sums(self.weights), 1e-300)
        between = (totals**2).sum(axis=1) / weights
        return clusters.expand(between + clusters.sums(share * self.weights))

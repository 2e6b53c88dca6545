"""The curves and interactions that a linear model of the covariates leaves out."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..linear.covariates import Covariates
from ..linear.span import Span

_MOST_FEATURES = 16
_CHUNK = 4096
_SHAPES = 4


def _features(x: Covariates) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Yield each covariate's spelling and values, and whether it can be curved."""
    factors = (
        (t, x.matrix[:, j])
        for j, t in enumerate(x.terms)
        if t not in x.sources and ":" not in t
    )
    for is_source, columns in ((True, x.sources.items()), (False, factors)):
        for name, values in columns:
            low, high = values.min(), values.max()
            curved = bool(((values > low) & (values < high)).any())
            if low < high and (is_source or not curved):
                yield name, values, curved


def unit(values: np.ndarray) -> np.ndarray:
    """Centre, and scale to length 1; what is constant but for rounding becomes 0."""
    centred = values - values.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 1e-14 * np.linalg.norm(values) else 0 * centred


class Candidates:
    """Powers and products S of the leading covariates, built a chunk of rows at a time.

    Parameters
    ----------
    x : Covariates
        Where the features come from.
    span, u
        What S is made orthogonal to: the test's covariates, and the treatment.
    leading : ndarray
        Columns whose correlation ranks the features, if there are too many.
    """

    def __init__(
        self, x: Covariates, span: Span, u: np.ndarray, leading: np.ndarray
    ) -> None:
        found, self._rows, self._span, self._u = list(_features(x)), len(u), span, u
        # S stays under a third of the degrees of freedom, or it would fit only noise.
        room = max((self._rows - span.rank) / 3, _SHAPES)
        most = min(
            int(np.sqrt(2 * room + (_SHAPES - 0.5) ** 2) - _SHAPES + 0.5),
            _MOST_FEATURES,
        )
        keep = list(range(len(found)))
        if len(found) > most:
            relevance = [np.abs(unit(values) @ leading).max() for _, values, _ in found]
            keep = sorted(np.argsort(relevance)[::-1][: max(most, 1)])
        names, self._columns = [found[j][0] for j in keep], [found[j][1] for j in keep]
        self.values = dict(zip(names, self._columns, strict=True))
        self._moments = np.array([(v.mean(), v.std()) for v in self._columns]).reshape(
            -1, 2
        )
        self._curved = [i for i, j in enumerate(keep) if found[j][2]]
        pairs = [
            (i, j)
            for i, j in itertools.combinations(range(len(keep)), 2)
            if names[i] != names[j]
        ]
        self._left, self._right = [i for i, _ in pairs], [j for _, j in pairs]
        self.labels = [(names[i],) for i in self._curved] * _SHAPES
        self.labels += [(names[i], names[j]) for i, j in pairs]  # type: ignore[misc]
        self._only: np.ndarray | None = None

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, self._rows, _CHUNK):
            rows = slice(start, start + _CHUNK)
            s = self._only
            if s is None:
                z = np.array([column[rows] for column in self._columns])
                z = z.reshape(len(z), len(self._u[rows]))
                z = (z - self._moments[:, :1]) / self._moments[:, 1:]
                c = z[self._curved]
                s = np.vstack(
                    [c, c * c, c * c * c, np.abs(c), z[self._left] * z[self._right]]
                )
                self._only = s if self._rows <= _CHUNK else None
            yield rows, s

    def regress(self, targets: np.ndarray) -> np.ndarray:
        """Give the coefficients on S of `targets`, which are residuals on X and u."""
        groups, size = self._span.groups, len(self.labels)
        gram, inner = np.zeros((size, size)), np.zeros((size, targets.shape[1]))
        known = np.zeros((size, len(self._span.kept) + self._u.shape[1]))
        sums = np.zeros((groups.count, size))
        for rows, s in self._chunks():
            gram += s @ s.T
            inner += s @ targets[rows]
            known += s @ np.hstack([self._span.basis[rows], self._u[rows]])
            if groups.count == 1:
                sums += s.sum(axis=1)
            else:
                np.add.at(sums, groups.codes[rows], s.T)
        ridge = 1e-8 * np.diag(gram) + 1e-12
        sums /= np.sqrt(groups.sizes())[:, None]
        gram -= known @ known.T + sums.T @ sums
        return np.linalg.solve(gram + np.diag(ridge), inner)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Give the part of ``S @ coefficients`` that is outside the test's covariates."""
        return self._span.residual(
            np.vstack([s.T @ coefficients for _, s in self._chunks()])
        )

    def contributions(
        self, coefficients: np.ndarray, residual: np.ndarray
    ) -> dict[tuple[str, ...], float]:
        """Split ``residual @ combine(coefficients)`` by covariate or pair."""
        residual = self._span.residual(residual)
        inner = sum(s @ residual[rows] for rows, s in self._chunks())
        totals: dict[tuple[str, ...], float] = {}
        for label, share in zip(self.labels, inner * coefficients, strict=True):
            totals[label] = totals.get(label, 0.0) + share
        return totals

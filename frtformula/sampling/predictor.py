"""A model's linear predictor, which may change from replicate to replicate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from ..kernels.lanes import LANES
from ..linear.span import Span, WeightedLeastSquares
from .batch import Batch


@dataclass(frozen=True, eq=False)
class NormalPosterior:
    """A normal posterior of the predictor, about its fitted value.

    The coordinates in the span's basis are ``root @ e``, and the intercept or the
    group effects are ``shift @ e + group_sd * e'``, for standard normal e and e'.
    Predictors with the same `stream` share e.
    """

    span: Span
    root: np.ndarray
    shift: np.ndarray
    group_sd: np.ndarray
    stream: int

    @classmethod
    def of(cls, fit: WeightedLeastSquares, stream: int) -> NormalPosterior:
        """Take the inverse of the information that the weights stand for."""
        return cls(
            fit.span, fit.root, -fit.centres @ fit.root, np.sqrt(fit.inverse), stream
        )

    def coordinates(self, batch: Batch) -> np.ndarray:
        """Draw the change in the coordinates: (groups, basis, LANES)."""
        return self.root @ batch.normals(self.stream, self.root.shape[1])

    def draw(self, batch: Batch, start: int, stop: int) -> np.ndarray:
        """Draw the change in the predictor: (groups, units, LANES)."""
        if self not in batch.memo:
            effects = self.shift @ batch.normals(self.stream, self.root.shape[1])
            own = batch.normals(self.stream + 1, len(self.group_sd))
            batch.memo[self] = effects + self.group_sd[:, None] * own
        effects = batch.memo[self][:, self.span.groups.codes[start:stop]]
        return effects + self.span.basis[start:stop] @ self.coordinates(batch)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """A fitted value by unit, plus what moves it.

    `slopes` turns coordinates in the span's basis into coefficients of the columns
    that depend on earlier treatments. Their change from the observed values is in
    the batch's memo, as ``[group, unit, lane, column]``.
    """

    value: np.ndarray
    uncertainty: NormalPosterior | None = None
    slopes: np.ndarray | None = None
    coordinates: np.ndarray | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same in every replicate."""
        return self.uncertainty is None and self.slopes is None

    def at(self, batch: Batch, start: int, stop: int, scale: Any = 1.0) -> np.ndarray:
        """Give it by unit, or by unit and replicate. `scale` scales the posterior."""
        if self.is_fixed:
            return self.value[start:stop]
        out = np.zeros((batch.groups, stop - start, LANES))
        out += self.value[start:stop, None]
        if self.uncertainty is not None:
            out += scale * self.uncertainty.draw(batch, start, stop)
        if self.slopes is not None and self.coordinates is not None:
            coordinates = self.coordinates[None, :, None]
            if self.uncertainty is not None:
                coordinates = coordinates + scale * self.uncertainty.coordinates(batch)
            slopes = (self.slopes @ coordinates).transpose(0, 2, 1)[:, None]
            out += (batch.memo["change"] * slopes).sum(axis=-1)
        return out


def sigma_ratio(batch: Batch, stream: int, df: float) -> np.ndarray:
    """Draw sigma over its estimate, sqrt(df / chi2(df)): (groups, 1, LANES)."""
    return np.sqrt(df / chdtri(df, ndtr(batch.normals(stream, 1))))


def by_replicate(*parameters: np.ndarray) -> list[np.ndarray]:
    """Give parameters one shape: all by unit, or all by unit and replicate."""
    if all(parameter.ndim == 1 for parameter in parameters):
        return list(parameters)
    lifted = (p[:, None] if p.ndim == 1 else p for p in parameters)
    return [np.array(p, order="C") for p in np.broadcast_arrays(*lifted)]

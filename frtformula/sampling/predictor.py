"""A model's linear predictor, which may change from replicate to replicate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from ..kernels import models
from ..kernels.lanes import LANES
from ..kernels.random import RUN
from ..linear.span import Span, WeightedLeastSquares
from .batch import Batch
from .bits import Bits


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

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's row of the basis, and its group."""
        return np.ascontiguousarray(self.span.basis), self.span.groups.codes.astype(
            np.intp
        )

    def drawn(self, batch: Batch, scale: Any = None) -> list[np.ndarray]:
        """Draw the changes in the coordinates and in the groups' effects, once in a batch.

        If a `scale` multiplies them, it must be the same on each call.
        """
        if (name := (self, scale is None)) not in batch.memo:
            effects = self.shift @ batch.normals(self.stream, self.root.shape[1])
            effects += self.group_sd[:, None] * batch.normals(
                self.stream + 1, len(self.group_sd)
            )
            both = [self.coordinates(batch), effects]
            batch.memo[name] = both if scale is None else [scale * own for own in both]
        return batch.memo[name]

    def move(
        self,
        batch: Batch,
        start: int,
        base: np.ndarray,
        scale: Any = None,
        logged: bool = False,
    ) -> np.ndarray:
        """Add a draw of the change to `base`, or to its log, from unit `start` on.

        The answer is ``[group, unit, lane]``, and is valid until the next call.
        """
        out = batch.work.array(
            (self.stream, id(self)), (batch.groups, len(base), LANES)
        )
        rows = (own[start : start + len(base)] for own in self.rows)
        base = np.ascontiguousarray(base, float)
        models.predictors(base, *rows, *self.drawn(batch, scale), logged or None, out)
        return out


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

    def at(self, batch: Batch, start: int, stop: int, scale: Any = None) -> np.ndarray:
        """Give it by unit, or by unit and replicate. `scale` scales the posterior."""
        out = self.value[start:stop]
        if self.uncertainty is not None:
            out = self.uncertainty.move(batch, start, out, scale)
        if self.slopes is not None and self.coordinates is not None:
            coordinates = self.coordinates[None, :, None]
            if self.uncertainty is not None:
                coordinates = coordinates + self.uncertainty.drawn(batch, scale)[0]
            slopes = (self.slopes @ coordinates).transpose(0, 2, 1)[:, None]
            change = (batch.memo["change"] * slopes).sum(axis=-1)
            out = np.ascontiguousarray(
                change + (out[:, None] if out.ndim == 1 else out)
            )
        return out

    def exp_at(
        self, batch: Batch, start: int, stop: int, scale: Any = None
    ) -> np.ndarray:
        """Give its exponential."""
        with np.errstate(over="ignore"):
            if self.uncertainty is None or self.slopes is not None:
                return np.exp(self.at(batch, start, stop, scale))
            return self.uncertainty.move(
                batch, start, np.exp(self.value[start:stop]), scale, True
            )


class PosteriorBits(Bits):
    """Two arms from a probit or a logit, whose predictor each replicate draws anew."""

    def __init__(
        self, value: np.ndarray, posterior: NormalPosterior, is_logit: bool, stream: int
    ) -> None:
        self.units, self._posterior, self._stream = len(value), posterior, stream
        basis, level = posterior.rows
        self._units = value.astype(np.float32), basis.astype(np.float32), level
        self._is_logit = is_logit or None

    def _draw(self, batch: Batch) -> np.ndarray:
        planes, place = (
            self._room(batch, id(self)),
            (batch.key, int(self._stream), batch.first),
        )
        drawn = [own.astype(np.float32) for own in self._posterior.drawn(batch)]
        scratch = (
            batch.words(RUN),
            batch.work.array("predictors", (RUN, LANES), np.float32),
        )
        models.posterior_bits(
            *place, *self._units, *drawn, self._is_logit, *scratch, planes[0]
        )
        return planes


_LATENTS = np.linspace(-7, 7, 1401)


@lru_cache(maxsize=16)
def _log_ratios(df: float) -> np.ndarray:
    return np.log(df / chdtri(df, ndtr(_LATENTS))) / 2


def sigma_ratio(batch: Batch, stream: int, df: float) -> np.ndarray:
    """Draw sigma over its estimate, sqrt(df / chi2(df)): (groups, 1, LANES).

    Its log is nearly linear in the latent, so interpolating is right to 1e-5 and far quicker.
    """
    place = (batch.normals(stream, 1) - _LATENTS[0]) / (_LATENTS[1] - _LATENTS[0])
    below, logs = place.astype(np.intp), _log_ratios(df)
    return np.exp(logs[below] + (place - below) * (logs[below + 1] - logs[below]))


def by_replicate(*parameters: np.ndarray) -> list[np.ndarray]:
    """Give parameters one shape: all by unit, or all by unit and replicate."""
    if all(parameter.ndim == 1 for parameter in parameters):
        return list(parameters)
    lifted = (p[:, None] if p.ndim == 1 else p for p in parameters)
    return [np.array(p, order="C") for p in np.broadcast_arrays(*lifted)]

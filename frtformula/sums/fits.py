"""From replicates' sums of products to their least-squares fits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Sums cannot tell a share of unexplained variance this small from a perfect fit.
PERFECT = 1e-13


class Moments(NamedTuple):
    """By replicate (the last axis): C = W'MW, the diagonal of W'W, and A = W'R."""

    cross: np.ndarray
    raw: np.ndarray
    inner: np.ndarray


@dataclass
class ReplicateFits:
    """Least-squares fits by replicate (the last axis), in standard units.

    `z` is by term and outcome, and its squares add up to the share that the terms explain.
    `factor` is the Cholesky factor of C. Both leave out any nuisance terms, whose own z is
    `nuisance`. `known_rest` is `rest`, if that is known more exactly than z would give it.
    """

    z: np.ndarray
    factor: np.ndarray
    nuisance: np.ndarray | None = None
    known_rest: np.ndarray | None = None

    @classmethod
    def of(cls, z: np.ndarray, factor: np.ndarray, nuisance: int = 0) -> ReplicateFits:
        """Set aside the first `nuisance` terms, which are not tested."""
        own = z[:nuisance] if nuisance else None
        return cls(z[nuisance:], factor[nuisance:, nuisance:], own)

    @cached_property
    def rest(self) -> np.ndarray:
        """The share of each outcome that no term explains."""
        if self.known_rest is not None:
            return self.known_rest
        z = self.z if self.nuisance is None else np.concatenate([self.nuisance, self.z])
        rest = 1 - (z[0] ** 2 if len(z) == 1 else (z**2).sum(axis=0))
        rest[rest < PERFECT] = 0
        return rest

    def t(self, df: int) -> np.ndarray:
        """Give the t statistic, or with several terms the root of q times F."""
        return correlation(self.z) * np.sqrt(df / self.rest)

    def slopes(self) -> np.ndarray:
        """Give the coefficients, by back-substitution: b = L'^-1 z."""
        slopes = self.z.copy()
        for j in reversed(range(len(slopes))):
            slopes[j] /= self.factor[j, j]
            slopes[:j] -= self.factor[j, :j, None] * slopes[j]
        return slopes


def correlation(z: np.ndarray) -> np.ndarray:
    """Give the partial correlation: signed for one term, and multiple for several."""
    return z[0] if len(z) == 1 else np.sqrt((z**2).sum(axis=0))


def whiten(
    cross: np.ndarray, inner: np.ndarray, floor: np.ndarray | float, drops: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Factor C = LL' along the last axes; give L^-1 A and L.

    Only the lower triangle of C is read. A pivot at or under `floor` gives NaN, or
    if it `drops` the column, a coefficient of 0.
    """
    terms = len(cross)
    floors = np.broadcast_to(floor, cross.shape[1:])
    factor, z = np.zeros_like(cross), np.empty_like(inner)
    for j in range(terms):
        column, rest = cross[j:, j], inner[j]
        for k in range(j):
            column = column - factor[j:, k] * factor[j, k]
            rest = rest - factor[j, k] * z[k]
        pivot = np.sqrt(
            np.where(column[0] > floors[j], column[0], np.inf if drops else np.nan)
        )
        factor[j + 1 :, j], factor[j, j] = column[1:] / pivot, pivot
        np.divide(rest, pivot, out=z[j])
    return z, factor


def log_determinant(factor: np.ndarray) -> np.ndarray:
    """Give log |LL'| by replicate."""
    return 2 * np.log(np.einsum("jj...->j...", factor)).sum(axis=0)


def flatten(array: np.ndarray, size: int) -> np.ndarray:
    """Merge the last axes, of groups and lanes, into one of `size` replicates."""
    return array.reshape(*array.shape[:-2], -1)[..., :size]

"""Hausman's test of whether a panel's estimate depends on the units' fixed effects."""

from typing import NamedTuple

import numpy as np

from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import norms
from .finding import two_sided

_LEVEL, _MOST_OUTCOMES = 0.02, 8


class Disagreement(NamedTuple):
    """A term's coefficient for an outcome, without the units' effects and with them."""

    term: int
    outcome: int
    pooled: float
    within: float


def disagreement(
    w: np.ndarray, y: np.ndarray, x: Covariates, units: Groups
) -> Disagreement | None:
    """Find the estimate that differs most, if that is beyond chance.

    Each unit's influence on the difference gives its clustered standard error.
    """
    if x.has_effects_of(units):
        return None
    y, spans = y[:, :_MOST_OUTCOMES], (x.span, x.join(Covariates.of_groups(units)).span)
    pooled, within = (span.residual(w) for span in spans)
    moves = norms(within) > 1e-8 * norms(pooled)
    if not moves.any():  # The treatment is fixed within units.
        return None
    maps = [
        np.linalg.pinv(u * keep, 1e-9).T for u, keep in ((pooled, 1), (within, moves))
    ]
    slopes = [own.T @ span.residual(y) for own, span in zip(maps, spans, strict=True)]
    left = [span.residual(y - w @ slopes[1]) for span in spans]
    z = np.zeros(slopes[0].shape)
    for j in np.flatnonzero(moves):
        influence = units.sums(maps[0][:, [j]] * left[0] - maps[1][:, [j]] * left[1])
        floor = 1e-9 * np.abs(slopes[0][j]) + 1e-300
        z[j] = (slopes[0][j] - slopes[1][j]) / (norms(influence) + floor)
    j, k = np.unravel_index(np.abs(z).argmax(), z.shape)
    if two_sided(z[j, k], z.size) >= _LEVEL:
        return None
    return Disagreement(int(j), int(k), slopes[0][j, k], slopes[1][j, k])

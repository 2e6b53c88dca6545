"""Regressions within arms, where a slope that one arm cannot estimate is the pooled one.

If no treated row has some level of a factor, the treated say nothing of its coefficient. Of the
regressions that fit them equally well, the one nearest to the pooled regression is taken. The
covariates are orthonormal, so that choice depends on neither their order nor their coding.
"""

from typing import NamedTuple

import numpy as np

from ..linear.span import Span, WeightedLeastSquares
from ..sums.fits import ReplicateFits, whiten

# A direction with less than this variance in an arm is constant there.
_CONSTANT = 1e-9


class ArmFit(NamedTuple):
    """The `coefficients`, ``[z, column, fit]``, and ``(Z'Z)^-1 target``, ``[z, fit]``."""

    coefficients: np.ndarray
    at_target: np.ndarray


def fit_arm(moments: np.ndarray, arm: int, target: np.ndarray) -> ArmFit:
    """Regress some columns on z in one arm, for many fits at once.

    ``moments[arm, z, z or column, fit]`` has the sums of products, and z starts with 1. The
    prediction is wanted at ``target[z, fit]``.
    """
    rank, total = moments.shape[1], moments[arm, 0, 0]
    zz, zy = np.split(moments[arm], [rank], axis=1)
    right = np.concatenate([zy, target[:, None]], axis=1)
    whitened, factor = whiten(zz, right, _CONSTANT * total, drops=True)
    solved = ReplicateFits(whitened, factor).slopes()
    fit = ArmFit(solved[:, :-1], solved[:, -1])
    is_short = np.isinf(np.einsum("jj...->j...", factor)).any(axis=0) & (total > 0)
    is_short &= moments[:, 1:].any(axis=(0, 1, 2))
    if is_short.any():
        mended = _nearest_to_pooled(moments[..., is_short], arm, target[..., is_short])
        fit.coefficients[..., is_short], fit.at_target[..., is_short] = mended
    return fit


def _nearest_to_pooled(moments: np.ndarray, arm: int, target: np.ndarray) -> ArmFit:
    """Give the slopes ``pooled + Sxx^+ (Sxy - Sxx pooled)``, and what goes with them."""
    rank = moments.shape[1]
    # From here the axes are [arm, fit, x, x or column].
    moments = np.moveaxis(moments, -1, 1)
    totals = np.maximum(moments[..., :1, :1], 1e-300)
    means = moments[..., :1, 1:] / totals
    x_means = means[..., : rank - 1].swapaxes(-1, -2)
    sxx, sxy = np.split(moments[..., 1:, 1:] - totals * x_means * means, [rank - 1], -1)

    pooled = _pseudo_inverse(sxx.sum(axis=0), totals.sum(axis=0)) @ sxy.sum(axis=0)
    inverse = _pseudo_inverse(sxx[arm], totals[arm])
    slopes = pooled + inverse @ (sxy[arm] - sxx[arm] @ pooled)
    x_mean, y_mean = np.split(means[arm], [rank - 1], axis=-1)
    coefficients = np.concatenate([y_mean - x_mean @ slopes, slopes], axis=1)

    weight, x_target = np.split(target.T[..., None], [1], axis=1)
    on_slopes = inverse @ (x_target - weight * x_means[arm])
    at_target = np.concatenate(
        [weight / totals[arm] - x_mean @ on_slopes, on_slopes], 1
    )
    return ArmFit(np.moveaxis(coefficients, 0, -1), at_target[..., 0].T)


def _pseudo_inverse(squares: np.ndarray, total: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(squares)
    varies = variances > _CONSTANT * total[:, 0]
    scaled = directions * (varies / np.where(varies, variances, 1))[:, None]
    return scaled @ directions.swapaxes(-1, -2)


class PooledRegression:
    """The weighted regression of the observed rows on a `span`, with an intercept by arm."""

    def __init__(self, span: Span, weights: np.ndarray, arm_of_row: np.ndarray) -> None:
        self._fit, self._weights = WeightedLeastSquares(span, weights), weights
        self._arms = 1.0 * (arm_of_row == np.arange(1, arm_of_row.max() + 1)[:, None])
        # By Frisch, Waugh and Lovell, this takes an outcome to the arms' coefficients.
        residuals = self._arms - [self._fit.solve(weights * arm) for arm in self._arms]
        weighted = residuals * weights
        self._to_effects = np.linalg.pinv(weighted @ residuals.T, 1e-10) @ weighted

    def predict(self, y: np.ndarray) -> np.ndarray:
        """Give each row's fitted value, without the arms' part."""
        return self._fit.solve(self._weights * (y - self._to_effects @ y @ self._arms))

    def outcome_weights(self, shares: np.ndarray) -> np.ndarray:
        """Give the weight of each row's outcome in ``shares @ predict(y)``."""
        weights = self._weights * self._fit.solve(shares)
        return weights - self._arms @ weights @ self._to_effects

"""The estimates that the replicates would have given, had there been no effect."""

import numpy as np

from ..engine.ranges import Engine
from ..estimators.average import AverageEffect
from ..estimators.base import Estimator
from ..estimators.choose import least_squares
from ..sampling.batch import Draws
from ..setting import Setting


def replicate_coefficients(
    setting: Setting, engine: Engine, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the first `size` replicates' coefficients, and the replicates' weights.

    They are ``[term, column of Y, replicate]``, on the outcome less the null's effect.
    """
    projection = setting.projection(setting.fit.r)

    def slopes_of(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.tensordot(projection.standard, projection.fits(draws).slopes(), 1)
        return slopes, setting.replicates.weights(draws)

    parts = zip(*engine.run(slopes_of, setting.key, size), strict=True)
    slopes, masses = (np.concatenate(own, axis=-1) for own in parts)
    return slopes[..., masses > 0] * setting.fit.y_norm[:, None], masses[masses > 0]


def _of_average(
    estimator: AverageEffect, engine: Engine, size: int
) -> tuple[np.ndarray, ...]:
    setting, means_of = estimator.setting, estimator.under_null

    def on_range(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        own = np.einsum(
            "yjk,kyb->jyb", estimator.maps, estimator.contrast(means_of(draws))
        )
        return own, setting.replicates.weights(draws)

    parts = zip(*engine.run(on_range, setting.key, size), strict=True)
    replicated, masses = (np.concatenate(own, axis=-1) for own in parts)
    return estimator.excess, replicated, masses


def observed_and_replicated(
    estimator: Estimator, engine: Engine
) -> tuple[np.ndarray, ...]:
    """Give the estimates, up to 9,999 replicates' own, and their weights.

    They are those of least squares, unless the estimator is of an average effect.
    """
    setting = estimator.setting
    size = setting.size if setting.exact else min(setting.size, 9_999)
    if isinstance(estimator, AverageEffect):
        return _of_average(estimator, engine, size)
    slopes, masses = replicate_coefficients(setting, engine, size)
    fit, plain = setting.fit, least_squares(setting)
    if (
        len(plain.excess) < fit.terms
    ):  # Several instruments have one estimate between them.
        return fit.inverse @ fit.z * fit.y_norm, slopes, masses
    # From the treatment's coefficient to the estimate, which for a dose is another.
    replicated = np.einsum("yjk,kyb->jyb", plain.maps @ fit.triangle, slopes)
    return plain.excess, replicated, masses

"""The estimates that the replicates would have given, had there been no effect."""

import numpy as np

from ..engine.ranges import Engine
from ..sampling.draws import Draws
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
        weights = setting.replicates.weights(draws.first, draws.size)
        return slopes, np.ones(draws.size) if weights is None else weights

    parts = zip(*engine.run(slopes_of, setting.key, size), strict=True)
    slopes, weights = (np.concatenate(own, axis=-1) for own in parts)
    return slopes[..., weights > 0] * setting.fit.y_norm[:, None], weights[weights > 0]

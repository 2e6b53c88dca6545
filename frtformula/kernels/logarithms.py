"""The logarithm in T_pos, for many outcomes and replicates."""

import numpy as np

from .jit import kernel

# The series below is good to double precision up to this share.
SMALL_SHARE = 0.1


@kernel
def log_rest(z: np.ndarray, factor: float, shift: np.ndarray, out: np.ndarray) -> int:
    """Write ``factor * log(1 - z**2) + shift[replicate]``; count where z**2 is not small.

    With u = x / (2 - x), log(1 - x) is -2 (u + u^3 / 3 + u^5 / 5 + ...). Unlike a call of the
    logarithm, that is computed for several numbers at once.
    """
    large = 0
    for k in range(z.shape[0]):
        for b in range(z.shape[1]):
            x = z[k, b] * z[k, b]
            u = x / (2 - x)
            v = u * u
            series = 1 + v * (
                1 / 3 + v * (1 / 5 + v * (1 / 7 + v * (1 / 9 + v * (1 / 11))))
            )
            out[k, b] = -2 * factor * u * series + shift[b]
            large += x > SMALL_SHARE
    return large

"""Every stream of random numbers, by name.

A seed gives a 63-bit key for each `Purpose`. Under one key, the counter-based
generator gives independent numbers to each `Stream`, unit and replicate.
"""

from enum import IntEnum

import numpy as np

# The j-th model of a list adds j times this to its streams, and to its learner's purpose.
PER_MODEL = 16


class Purpose(IntEnum):
    """What a key is for."""

    REPLICATES = 0
    MODEL_LEARNER = 1
    OUTCOME_LEARNER = 1000
    EXPECTED_TREATMENT = 1001
    DISPERSION_CHECK = 2**16
    BALANCE_CHECK = 2**17
    TAIL = 2**18
    CELL_COUNTS = 2**18 + 1
    WITHIN_CELLS = 2**18 + 2
    PARTITION_COUNTS = 2**19  # The counts of each arm that fall in each partition.
    TRENDS = 2**20  # And one more for each period.
    PARTITION = 2**24  # And one more for each partition.


class Stream(IntEnum):
    """What a replicate draws.

    The posterior of a predictor takes the next number too, for its group effects.
    """

    NOISE = 0
    SECOND_NOISE = 1  # A two-part model's hurdle, or the latent that tilts an arm.
    MEAN_POSTERIOR = 2
    DISPERSION_POSTERIOR = 4
    HURDLE_POSTERIOR = 5
    SCALE_POSTERIOR = 7
    SHUFFLE = 9
    COIN_DIGITS = 2**22  # Two numbers for each model of a list, or each arm.
    FIXED_COUNTS = 2**24  # A number for each arm and block.
    OUTCOME_POSTERIOR = 2**20
    OUTCOME_DISPERSION = 2**20 + 2


def key_from(seed: int, purpose: int = Purpose.REPLICATES) -> int:
    """Spread a seed over a 63-bit key, a different one for each purpose."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose),))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1

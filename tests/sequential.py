"""A simulation that runs until it can tell a rate of 5% from one of 10%."""

import itertools
import math

# Of tests whose rate is as it should be, and of those whose rate is twice that, these err.
FALSE_ALARMS, MISSES = 0.001, 0.02


def assert_rate(trial, rate=0.05):
    """Require that ``trial(seed)`` is true at most at this `rate`.

    It is Wald's (1945) sequential test against twice the rate, or 5 points more if that is
    higher. At 5%, it takes about 240 trials to pass, and 330 to fail.
    """
    worse = max(2 * rate, rate + 0.05)
    log_ratio, events = 0.0, 0
    for seed in itertools.count():
        happened = bool(trial(seed))
        events += happened
        log_ratio += math.log(worse / rate if happened else (1 - worse) / (1 - rate))
        if log_ratio <= math.log(MISSES):
            return
        assert log_ratio < -math.log(FALSE_ALARMS), (
            f"It happened in {events} of {seed + 1} trials, and should in {rate:.1%}."
        )

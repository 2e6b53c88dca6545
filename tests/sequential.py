"""A simulation that runs until it can tell a rate of 5% from one of 10%."""

import itertools
import math

import numpy as np

# Of tests whose rate is as it should be, and of those whose rate is twice that, these err.
FALSE_ALARMS, MISSES = 0.001, 0.02


def assert_rate(trial, *rates):
    """Require that ``trial(seed)`` is true at most 5% of the time; give all its results.

    A trial may give several figures. The first are then events, each with one of the `rates`.
    Each gets Wald's (1945) sequential test against twice its rate, or 5 points more if that is
    higher. At 5%, it takes about 240 trials to pass, and at 10% about 330 to fail.
    """
    undecided = dict(enumerate(rates or [0.05]))
    results = []
    for seed in itertools.count():
        results.append(np.atleast_1d(trial(seed)).astype(float))
        events = np.sum(results, axis=0)
        for k, rate in [*undecided.items()]:
            evidence = _log_likelihood_ratio(events[k], seed + 1, rate)
            assert evidence < -math.log(FALSE_ALARMS), (
                f"Event {k} happened in {events[k]:.0f} of {seed + 1} trials, and should in "
                f"{rate:.1%}."
            )
            if evidence <= math.log(MISSES):
                del undecided[k]
        if not undecided:
            return np.array(results)


def _log_likelihood_ratio(events, trials, rate):
    worse = max(2 * rate, rate + 0.05)
    others = (trials - events) * math.log((1 - worse) / (1 - rate))
    return events * math.log(worse / rate) + others

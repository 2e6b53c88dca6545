"""Calls run as a user would type them, and their rates over many data sets."""

import warnings
from functools import partial

import numpy as np

import frtformula

REPLICATES = 199


def evaluate(call, data, seed):
    """Run a call as typed; give its result and its warnings."""
    frt = partial(frtformula.frt, n_resamples=REPLICATES, rng=seed, workers=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", frtformula.FRTWarning)
        result = eval(call, vars(frtformula) | {"frt": frt, "data": data})
    ours = (w for w in caught if issubclass(w.category, frtformula.FRTWarning))
    return result, [str(w.message) for w in ours]


def rejects(call, data, seed):
    return evaluate(call, data, seed)[0].pvalue <= 0.05


def outcomes(call, data, seed):
    """Give whether a call rejects, warns, rejects silently, and rejects after advice."""
    result, messages = evaluate(call, data, seed)
    rejected = cured = result.pvalue <= 0.05
    if advice := [m.splitlines()[-1] for m in messages if "\n" in m]:
        cured = rejects(advice[0], data, seed)
    return rejected, bool(messages), rejected and not messages, cured


def percentages(pool, trial, sets, *arguments):
    """Average ``trial(*arguments, seed)`` over the seeds."""
    results = pool.map(partial(trial, *arguments), range(sets), chunksize=10)
    return [
        f"{100 * rate:.1f}" for rate in np.atleast_1d(np.mean(list(results), axis=0))
    ]

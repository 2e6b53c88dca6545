"""P-values that hold the family-wise error, or the false discovery rate, over several tests."""

from collections.abc import Callable

import numpy as np

from ..engine.counting import CountedScores, pvalue
from ..statistics.base import Evaluator


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjust by Holm's step-down rule."""
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(
        pvalues[order] * np.arange(len(order), 0, -1)
    )
    return np.minimum(adjusted, 1)


def step_down(
    observed: np.ndarray,
    scores: Callable[[int, float], np.ndarray],
    masses: np.ndarray,
    exact: bool,
) -> np.ndarray:
    """Set each test against the largest score of those that are no more extreme than it.

    ``scores(k, floor)`` gives the k-th test's. Those below the floor can no longer matter, and
    may be any number below it.
    """
    order = np.argsort(-observed, kind="stable")
    largest, extreme = np.full(len(masses), np.nan), np.empty(len(order))
    for k in order[::-1]:
        np.fmax(largest, scores(k, np.fmax(observed[k], largest.min())), out=largest)
        extreme[k] = masses @ (largest >= observed[k])
    adjusted = pvalue(extreme, masses[~np.isnan(largest)].sum(), exact)
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return adjusted


def _step_down(
    run: CountedScores, observed: np.ndarray, scores: Callable[[int, float], np.ndarray]
) -> np.ndarray:
    adjusted = step_down(observed, scores, run.masses, run.tally.exact)
    return np.maximum(adjusted, run.tally.pvalues)


def max_t(run: CountedScores, evaluator: Evaluator) -> np.ndarray:
    """Adjust by the step-down maximum statistic, on all the replicates in `run`.

    Each outcome's scores are first standardised over the replicates and the observed
    data together. That keeps the two exchangeable, and gives outcomes a common scale.
    """
    scores = run.scores
    pairs = zip(scores, evaluator.observed, strict=True)
    mean, sd = np.transpose(
        [_scale(*own, run.masses, run.tally.exact) for own in pairs]
    )
    observed = (evaluator.low - mean) / sd
    return _step_down(run, observed, lambda k, _: (scores[k] - mean[k]) / sd[k])


def _scale(
    scores: np.ndarray, observed: float, masses: np.ndarray, exact: bool
) -> tuple[float, float]:
    if not exact:
        scores, masses = np.append(scores, observed), np.append(masses, 1.0)
    if not (finite := np.isfinite(scores)).all():
        scores, masses = scores[finite], masses[finite]
    if not (total := masses.sum()):
        return 0.0, 1.0
    # About its first value, a constant score has no variance even by rounding.
    mean = scores[0] + masses @ (scores - scores[0]) / total
    return mean, np.sqrt(masses @ (scores - mean) ** 2 / total) or 1.0


def westfall_young(run: CountedScores, evaluator: Evaluator) -> np.ndarray:
    """Adjust by the step-down minimum p-value, on all the replicates in `run`.

    Each replicate gets the p-value that it would have had if observed, so outcomes
    weigh the same whatever their statistics' scales.
    """
    observed, is_even = -run.tally.pvalues * (1 + 1e-9), not np.ptp(run.masses)

    def scores(k: int, floor: float) -> np.ndarray:
        return -_own_pvalues(run, evaluator, k, -floor if is_even else 1.0)

    return _step_down(run, observed, scores)


def _own_pvalues(
    run: CountedScores, evaluator: Evaluator, k: int, most: float
) -> np.ndarray:
    """Give each replicate's p-value. Those above `most` need no ranking, and may be inf."""
    scores, tally = run.scores[k], run.tally
    low, high = evaluator.low[k], evaluator.high[k]
    slack = min(high - low, 1e-6) / 2 if np.isfinite([low, high]).all() else 0.0
    # A few more are ranked than `most` implies, for the rounding and the added 1 of a p-value.
    least, skipped = -np.inf, int((1 - most) * (len(scores) - tally.undefined[k])) - 4
    if skipped > 0:
        least = np.partition(scores, skipped)[skipped]
        least = low if low <= least <= high else least
    ranked = np.flatnonzero(scores >= least - slack)
    values = scores[ranked]
    values[(values >= low) & (values <= high)] = low
    order = np.argsort(values)
    ranked, values = ranked[order], values[order]
    tail = np.append(np.cumsum(run.masses[ranked][::-1])[::-1], 0)
    floor = np.where(values >= low, np.maximum(values - slack, low), values - slack)
    extreme = tail[np.searchsorted(values, floor)]
    out = (
        np.where(np.isnan(scores), np.nan, np.inf)
        if tally.undefined[k]
        else np.full(len(scores), np.inf)
    )
    # A replicate counts itself already, and the observed assignment if that is as extreme.
    extreme -= 0 if tally.exact else values > low
    out[ranked] = pvalue(extreme, tally.total[k], tally.exact)
    return out

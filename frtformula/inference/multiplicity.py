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
    scores: Callable[[int], np.ndarray],
    masses: np.ndarray,
    exact: bool,
) -> np.ndarray:
    """Set each test against the largest score of those that are no more extreme than it."""
    order = np.argsort(-observed, kind="stable")
    largest, extreme = np.full(len(masses), np.nan), np.empty(len(order))
    for k in order[::-1]:
        largest = np.fmax(largest, scores(k))
        extreme[k] = masses[largest >= observed[k]].sum()
    adjusted = pvalue(extreme, masses[~np.isnan(largest)].sum(), exact)
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return adjusted


def _step_down(
    run: CountedScores, observed: np.ndarray, scores: Callable[[int], np.ndarray]
) -> np.ndarray:
    adjusted = step_down(observed, scores, run.masses, run.tally.exact)
    return np.maximum(adjusted, run.tally.pvalues)


def max_t(run: CountedScores, evaluator: Evaluator) -> np.ndarray:
    """Adjust by the step-down maximum statistic, on all the replicates in `run`.

    Each outcome's scores are first standardised over the replicates and the observed
    data together. That keeps the two exchangeable, and gives outcomes a common scale.
    """
    pairs = zip(run.scores, evaluator.observed, strict=True)
    mean, sd = np.transpose(
        [_scale(*own, run.masses, run.tally.exact) for own in pairs]
    )
    observed = (evaluator.low - mean) / sd
    return _step_down(run, observed, lambda k: (run.scores[k] - mean[k]) / sd[k])


def _scale(
    scores: np.ndarray, observed: float, masses: np.ndarray, exact: bool
) -> tuple[float, float]:
    if not exact:
        scores, masses = np.append(scores, observed), np.append(masses, 1.0)
    finite = np.isfinite(scores)
    if not finite.any():
        return 0.0, 1.0
    mean = np.average(scores[finite], weights=masses[finite])
    return mean, np.sqrt(
        np.average((scores[finite] - mean) ** 2, weights=masses[finite])
    ) or 1.0


def westfall_young(run: CountedScores, evaluator: Evaluator) -> np.ndarray:
    """Adjust by the step-down minimum p-value, on all the replicates in `run`.

    Each replicate gets the p-value that it would have had if observed, so outcomes
    weigh the same whatever their statistics' scales.
    """
    observed = -run.tally.pvalues * (1 + 1e-9)
    return _step_down(run, observed, lambda k: -_own_pvalues(run, evaluator, k))


def _own_pvalues(run: CountedScores, evaluator: Evaluator, k: int) -> np.ndarray:
    scores, masses, exact = run.scores[k], run.masses, run.tally.exact
    low, high = evaluator.low[k], evaluator.high[k]
    defined = ~np.isnan(scores)
    values = np.where((scores >= low) & (scores <= high), low, scores)[defined]
    order = np.argsort(values)
    tail = np.append(np.cumsum(masses[defined][order][::-1])[::-1], 0)
    slack = min(high - low, 1e-6) / 2 if np.isfinite([low, high]).all() else 0.0
    floor = np.where(values >= low, np.maximum(values - slack, low), values - slack)
    extreme = tail[np.searchsorted(values[order], floor)]
    out = np.full(len(scores), np.nan)
    # A replicate counts itself already, and the observed assignment if that is as extreme.
    out[defined] = pvalue(extreme - (0 if exact else values > low), tail[0], exact)
    return out

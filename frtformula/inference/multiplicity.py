"""P-values that hold the family-wise error, or the false discovery rate, over several tests."""

import numpy as np

from ..engine.counting import Count
from ..engine.pvalue import pvalue
from ..statistics.base import Evaluator


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjust by Holm's step-down rule."""
    order = np.argsort(pvalues, kind="stable")
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(
        pvalues[order] * np.arange(len(order), 0, -1)
    )
    return np.minimum(adjusted, 1)


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Adjust by Benjamini and Hochberg's step-up rule."""
    order = np.argsort(pvalues, kind="stable")[::-1]
    adjusted = np.empty(len(pvalues))
    scaled = pvalues[order] * len(order) / np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum.accumulate(scaled)
    return adjusted


def max_t(run: Count, evaluator: Evaluator, exact: bool) -> np.ndarray:
    """Adjust by the step-down maximum statistic, on all the replicates in `run`.

    Each outcome's scores are first standardised over the replicates and the observed
    data together. That keeps the two exchangeable, and gives outcomes a common scale.
    """
    weights = np.ones(run.scores.shape[1]) if run.weights is None else run.weights
    usable = ~np.isnan(run.scores).all(axis=0)
    scales = np.array(
        [
            _scale(*own, weights, exact)
            for own in zip(run.scores, evaluator.observed, strict=True)
        ]
    )
    observed = (evaluator.low - scales[:, 0]) / scales[:, 1]
    order = np.argsort(-observed, kind="stable")
    largest, adjusted = np.full(len(weights), -np.inf), np.empty(len(order))
    for k in order[::-1]:
        largest = np.fmax(largest, (run.scores[k] - scales[k, 0]) / scales[k, 1])
        extreme = weights[usable & (largest >= observed[k])].sum()
        adjusted[k] = pvalue(extreme, weights[usable].sum(), exact)
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return np.maximum(adjusted, run.tally.pvalues(exact))


def _scale(
    scores: np.ndarray, observed: float, weights: np.ndarray, exact: bool
) -> tuple[float, float]:
    if not exact:
        scores, weights = np.append(scores, observed), np.append(weights, 1.0)
    finite = np.isfinite(scores)
    if not finite.any():
        return 0.0, 1.0
    mean = np.average(scores[finite], weights=weights[finite])
    return mean, np.sqrt(
        np.average((scores[finite] - mean) ** 2, weights=weights[finite])
    ) or 1.0


def westfall_young(run: Count, evaluator: Evaluator, exact: bool) -> np.ndarray:
    """Adjust by the step-down minimum p-value, on all the replicates in `run`.

    Each replicate gets the p-value that it would have had if observed, so outcomes
    weigh the same whatever their statistics' scales.
    """
    raw = run.tally.pvalues(exact)
    weights = np.ones(run.scores.shape[1]) if run.weights is None else run.weights
    usable = ~np.isnan(run.scores).all(axis=0)
    smallest, adjusted = np.ones(len(weights)), np.empty(len(raw))
    order = np.argsort(raw, kind="stable")
    for k in order[::-1]:
        smallest = np.fmin(
            smallest, _own_pvalues(run.scores[k], weights, evaluator, k, exact)
        )
        extreme = weights[usable & (smallest <= raw[k] * (1 + 1e-9))].sum()
        adjusted[k] = max(pvalue(extreme, weights[usable].sum(), exact), raw[k])
    adjusted[order] = np.maximum.accumulate(adjusted[order])
    return adjusted


def _own_pvalues(
    scores: np.ndarray, weights: np.ndarray, evaluator: Evaluator, k: int, exact: bool
) -> np.ndarray:
    low, high = evaluator.low[k], evaluator.high[k]
    defined = ~np.isnan(scores)
    values = np.where((scores >= low) & (scores <= high), low, scores)[defined]
    order = np.argsort(values)
    tail = np.append(np.cumsum(weights[defined][order][::-1])[::-1], 0)
    slack = min(high - low, 1e-6) / 2 if np.isfinite([low, high]).all() else 0.0
    floor = np.where(values >= low, np.maximum(values - slack, low), values - slack)
    extreme = tail[np.searchsorted(values[order], floor)]
    out = np.full(len(scores), np.nan)
    # A replicate counts itself already, and the observed assignment if that is as extreme.
    out[defined] = pvalue(extreme - (0 if exact else values > low), tail[0], exact)
    return out

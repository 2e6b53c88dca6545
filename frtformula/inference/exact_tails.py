"""Tails that are known exactly: of a sum on a lattice, and of t under normal draws."""

import numpy as np
from scipy.special import stdtr

from ..sampling.continuous import ContinuousSampler
from ..sampling.permutation import Permutation
from ..sampling.replicates import Replicates
from ..statistics.base import Evaluator
from ..statistics.linear import Linear
from .tails import convolved, lattice_step, subset_masses

# The most additions that a convolution may take: about a second.
_WORK = 1e9


def _unit_scores(evaluator: Evaluator, replicates: Replicates) -> np.ndarray | None:
    """Give each unit's sum of residuals, if w'Mw is the same in every assignment."""
    span, table = evaluator.setting.fit.x.span, replicates.table
    if table is None or table.shape != (2, 1) or len(span.kept) or span.effects.further:
        return None
    if not replicates.keeps_level_sums(span):
        return None
    r = span.scaled(evaluator.residuals)[:, 0] * np.sign(table[1, 0] - table[0, 0])
    return replicates.unit_totals(r)


def _masses(scores: np.ndarray, m: int) -> np.ndarray:
    from scipy.stats import hypergeom

    if scores.max() == 1:
        sums = np.arange(min(m, scores.sum()) + 1)
        return np.exp(hypergeom.logpmf(sums, len(scores), scores.sum(), m))
    return subset_masses(scores, m, np.ones(len(scores)))


def lattice_pvalue(evaluator: Evaluator, replicates: Replicates) -> float | None:
    """Convolve the blocks' laws for the evaluator's one outcome, if that is possible."""
    setting = evaluator.setting
    sampler = replicates.sampler
    if not isinstance(evaluator, Linear) or not isinstance(sampler, Permutation):
        return None
    if (scores := _unit_scores(evaluator, replicates)) is None:
        return None
    starts, sizes = sampler.bounds[:-1], np.diff(sampler.bounds)
    counts = np.add.reduceat(sampler.pool, starts)
    gaps = scores - np.repeat(np.minimum.reduceat(scores, starts), sizes)
    gaps *= np.repeat((counts > 0) & (counts < sizes), sizes)
    if not gaps.any() or (step := lattice_step(gaps, 10**5)) is None:
        return None
    whole = np.round(gaps / step).astype(np.int64)
    tops = np.maximum.reduceat(whole, starts)
    reach = np.minimum(np.add.reduceat(whole, starts), tops * counts).astype(float)
    within = (reach * sizes * counts)[tops > 1].sum()
    between = reach.sum() * (
        np.minimum(reach, 2.0 ** sizes.clip(0, 60)).sum() - reach.max()
    )
    if within + between > _WORK:
        return None
    blocks = zip(np.split(whole, starts[1:]), counts, strict=True)
    law = convolved([_masses(own, m) for own, m in blocks if own.any()])
    is_treated = np.zeros(sampler.units, bool)
    is_treated[replicates.unit_of_row] = sampler.codes
    mean = (
        np.add.reduceat(whole, starts) @ (counts / sizes)
        - np.add.reduceat(scores, starts) @ (counts / sizes) / step
    )
    sums, observed = np.arange(len(law)) - mean, whole[is_treated].sum() - mean
    if setting.sign:
        return float(law[setting.sign * (sums - observed) >= -1e-6].sum())
    return float(law[np.abs(sums) >= abs(observed) - 1e-6].sum())


def student_pvalue(evaluator: Evaluator, replicates: Replicates) -> float | None:
    """Give the t tail, if the score is t and the draws are spherical about span(X)."""
    setting = evaluator.setting
    fit, sampler = setting.fit, replicates.sampler
    if not evaluator.is_t or not isinstance(sampler, ContinuousSampler):
        return None
    if (
        sampler.logged
        or sampler.residuals is not None
        or np.ptp(sampler.log_sd.value)
        or sampler.unit_of_row is not None
        or replicates.derived is not None
        or fit.is_weighted
    ):
        return None
    outside = np.linalg.norm(fit.x.span.residual(sampler.mean.value[:, None]))
    if outside > 1e-6 * np.exp(sampler.log_sd.value[0]):
        return None
    return float(stdtr(fit.df, -evaluator.observed[0]) * (1 if setting.sign else 2))

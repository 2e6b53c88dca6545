"""Clusters so unequal that the statistic decides the verdict."""

import copy
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ..engine.counting import count
from ..engine.problem import Problem
from ..engine.ranges import Options
from ..errors import Advice
from ..sampling.sampler import Listing
from ..statistics.linear import Linear
from ..statistics.robust import Robust

# Enough replicates to tell 0.05 from 0.1.
_REPLICATES = 499


def unequal_clusters(
    problem: Problem, pvalues: np.ndarray, options: Options
) -> Advice | None:
    """Query a verdict that the robust statistic does not share, when sizes differ.

    A sum over rows is then ruled by a few clusters. Its test stays exact for no effect
    on anyone under a known design, but not for a zero average effect or under a model.
    """
    clusters, fit = problem.mechanism.clusters, problem.setting.fit
    evaluator = problem.evaluator
    if (
        clusters is None
        or not isinstance(evaluator, Linear)
        or not evaluator.own_estimates
    ):
        return None
    sizes = clusters.sizes() if fit.x.weights is None else clusters.sums(fit.x.weights)
    if sizes.std() < 0.25 * sizes.mean() or clusters.count <= 2 * fit.terms + 2:
        return None
    robust = Robust()._prepare(problem.setting)
    if np.isnan(robust.observed).any():
        return None
    # The large-sample p-value is free, and says whether replicates are worth drawing.
    wald = robust.statistics() if fit.terms > 1 else robust.observed**2
    rough = fdtrc(fit.terms, clusters.count - 1, wald)
    if problem.setting.sign:
        rough = np.where(robust.observed > 0, rough / 2, 1 - rough / 2)
    if not ((rough <= 0.05) != (pvalues <= 0.05)).any() and clusters.count > 30:
        return None
    short = copy.copy(problem)
    if not isinstance(problem.replicates.sampler, Listing):
        short.size = min(problem.size, _REPLICATES)
    with problem.engine(replace(options, progress=False)) as engine:
        others = count(short, robust, engine).tally.pvalues(problem.exact)
    low, high = np.minimum(pvalues, others), np.maximum(pvalues, others)
    if (differ := (low <= 0.05) & (high > 0.1)).mean() < 0.1:
        return None
    k = int(differ.argmax())
    return Advice(
        f"The largest cluster weighs {sizes.max() / sizes.mean():.1f} times the "
        f"average, and the verdict on {problem.frame.outcomes.names[k]!r} depends on "
        f"the statistic: p = {pvalues[k]:.2g} here, and about {others[k]:.2g} with "
        "'robust', which allows for their sizes.",
        {"statistic": "robust"},
    )

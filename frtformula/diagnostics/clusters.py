"""Declared clusters that do not fit the data, or the statistic."""

import copy
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ..advice import Advice
from ..assignment.base import SplitClusterError
from ..engine.counting import count
from ..engine.problem import Problem
from ..engine.ranges import Options
from ..sampling.sampler import Listing
from ..statistics.linear import Linear
from ..statistics.robust import Robust
from .spare import Spare

# Enough replicates to tell 0.05 from 0.1.
_REPLICATES = 499


def explain_split(
    error: SplitClusterError, names: tuple[str, ...], spare: Spare
) -> Advice:
    """Find why the treatment varies within clusters: the labels may restart."""
    clusters, values = error.clusters, error.variable.values
    nests = []
    for outer in spare.groupings(skip=names):
        cells = clusters.crossed(outer)
        # A copy of the treatment, or a column that splits every row off, explains nothing.
        is_whole = not cells.varies(values).any() and outer.varies(values).any()
        if is_whole and 2 * cells.count <= len(values):
            nests.append((cells.count, outer.name))
    if nests:
        outer_name = min(nests)[1]
        return Advice(
            "restarting labels",
            f"{error} It is constant once {outer_name!r} is known too, so the labels seem "
            f"to restart in each {outer_name}.",
            {"clusters": [outer_name, *names]},
        )
    return Advice(
        "split clusters",
        f"{error} Check both columns, and name the units that were assigned as a whole.",
    )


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
    sizes = clusters.sizes()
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
        "unequal clusters",
        f"The clusters have from {sizes.min():,} to {sizes.max():,} rows, and the verdict on "
        f"{problem.frame.outcomes[k]!r} depends on the statistic: p = {pvalues[k]:.2g} here, "
        f"and about {others[k]:.2g} with 'robust', which allows for their sizes.",
        {"statistic": "robust"},
    )

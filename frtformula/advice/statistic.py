"""Statistics that do not suit the study: most should be studentised, and are not."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from ..engine.counting import count
from ..engine.ranges import Options, start
from ..errors import Advice, FRTWarning
from ..sampling.sampler import Enumeration
from ..statistics.base import Evaluator
from ..statistics.linear import Linear
from ..statistics.robust import Robust
from ..study.study import Study

# Enough replicates to tell 0.05 from 0.1.
_REPLICATES = 499


def unequal_clusters(
    evaluator: Evaluator, pvalues: np.ndarray, options: Options
) -> Advice | None:
    """Query a verdict that the robust statistic does not share, when sizes differ.

    A sum over rows is then ruled by a few clusters. Its test stays exact for the sharp
    null under a known design, but not for a zero average effect or under a model.
    """
    setting = evaluator.setting
    clusters, fit = setting.clusters, setting.fit
    if (
        clusters is None
        or not isinstance(evaluator, Linear)
        or not evaluator.tests_estimate
    ):
        return None
    sizes = clusters.sums(fit.weights)
    if sizes.std() < 0.25 * sizes.mean() or clusters.count <= 2 * fit.terms + 2:
        return None
    if not isinstance(setting.replicates.sampler, Enumeration):
        setting = replace(setting, size=min(setting.size, _REPLICATES))
    robust = Robust()._prepare(setting)
    if np.isnan(robust.observed).any():
        return None
    # The large-sample p-value is free, and says whether replicates are worth drawing.
    wald = robust.statistics() if fit.terms > 1 else robust.observed**2
    rough = fdtrc(fit.terms, clusters.count - 1, wald)
    if setting.sign:
        rough = np.where(robust.observed > 0, rough / 2, 1 - rough / 2)
    if not ((rough <= 0.05) != (pvalues <= 0.05)).any() and clusters.count > 30:
        return None
    with start(evaluator, replace(options, progress=False)) as engine:
        others = count(robust, engine).tally.pvalues
    low, high = np.minimum(pvalues, others), np.maximum(pvalues, others)
    if (differ := (low <= 0.05) & (high > 0.1)).mean() < 0.1:
        return None
    k = int(differ.argmax())
    return Advice(
        f"The largest cluster weighs {sizes.max() / sizes.mean():.1f} times the "
        f"average, and the verdict on {setting.outcomes[k]!r} depends on "
        f"the statistic: p = {pvalues[k]:.2g} here, and about {others[k]:.2g} with "
        "'robust', which allows for their sizes.",
        {"statistic": "robust"},
    )


def unstudentised_nuisance(evaluator: Evaluator) -> Advice | None:
    """Query a statistic whose level does not hold beside a nuisance effect that varies."""
    if not evaluator.setting.fit.nuisance or not isinstance(evaluator, Linear):
        return None
    return Advice(
        f"With nuisance terms, {evaluator.name} can reject too often where the "
        "variance differs between arms or subgroups. A studentised statistic holds its level.",
        {"statistic": "robust"},
    )


def overfitted_logs(study: Study, evaluator: Evaluator) -> Advice | None:
    """Query T_pos, or another statistic that grows with the error, under such a model."""
    if not study.mechanism.is_overfitted or np.isinf(evaluator.dispersion_limit):
        return None
    return Advice(
        f"The model of the log of {study.frame.treatment} has many parameters for "
        "its units, so its replicates vary more than the data, and "
        f"{evaluator.name} rejects too often. A studentised statistic holds "
        "its level.",
        {"statistic": "robust"},
    )


def signed_statistic(evaluator: Evaluator) -> Advice | None:
    """Query a two-sided test of a function that measures one direction."""
    if evaluator.setting.sign or not evaluator.is_signed:
        return None
    return Advice(
        f"The statistic {evaluator.name} has a sign, and only its large values count as "
        "extreme. So this test is one-sided, though alternative= is 'two-sided'. For both "
        "sides, return the absolute value of its distance from the value under no effect. "
        "For one side, make large values the extreme ones, and write alternative='greater'.",
        category=FRTWarning,
    )

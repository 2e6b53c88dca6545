"""The constant effects that some confounder, up to a given strength, would leave standing.

An effect tau is tested as no effect on ``y - tau * w``, with the assignment tilted toward
that outcome's own residual. The p-value rises with the strength, so the strongest confounder
of each sign is the one to try.
"""

import functools
from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri

from ..engine.ranges import Engine
from ..inference.interval import confidence_sets, outer_ends
from ..linear.span import norms
from ..statistics.base import Evaluator, Statistic
from .confounding import Confounder, pvalues_at

# Ends are found to this many standard errors, and are infinite beyond _FARTHEST.
_TOLERANCE, _FARTHEST = 0.005, 1e5


def confounded_intervals(
    confounder: Confounder,
    statistic: Statistic,
    evaluator: Evaluator,
    pvalue: float,
    zetas: Iterable[float],
    alpha: float,
    size: int,
    engine: Engine,
) -> np.ndarray:
    """Give the ends of one outcome's interval, under each of some rising strengths.

    `pvalue` is that without a confounder. Each test has `size` replicates.
    """
    from scipy.optimize import brentq

    setting = evaluator.setting
    # The effect whose own part in the outcome is as large as the noise.
    natural = setting.fit.y_norm[0] / norms(setting.fit.dose_residual(0))[0]
    std_error = evaluator.estimator.std_errors[0, 0]
    std_error = std_error if std_error > 0 else 1e-3 * natural

    @functools.cache
    def margin(zeta: float, tau: float) -> float:
        """Give a number that is positive where tau stands, and is nearly linear in it."""
        (own,) = confounder.tests(
            statistic, statistic._prepare(setting.select([0], tau))
        )
        p = max(pvalues_at(own, engine, z, size).max() for z in (-zeta, zeta))
        gap = ndtri(min(p, 1 - 0.5 / size)) - ndtri(alpha)
        return float(gap) if p > alpha else min(float(gap), -1e-9)

    def end(zeta: float, start: float, side: int) -> float:
        """Find the last effect that stands, going from `start` toward `side`."""
        if not zeta or not np.isfinite(start) or margin(zeta, start) < 0:
            return start
        near, far = 0.0, 1.2 * zeta * natural + 0.5 * std_error
        while margin(zeta, start + side * far) > 0:
            near, far = far, 2 * far
            if far > _FARTHEST * std_error:
                return side * np.inf
        tolerance = _TOLERANCE * std_error
        step = brentq(
            lambda s: margin(zeta, start + side * s), near, far, xtol=tolerance
        )
        return start + side * step

    (unconfounded,) = confidence_sets(
        statistic, evaluator, np.array([pvalue]), alpha, engine
    )
    ends = [outer_ends(unconfounded)]
    for zeta in zetas:
        ends.append((end(zeta, ends[-1][0], -1), end(zeta, ends[-1][1], 1)))
    return np.array(ends[1:])

"""The figure of a test on the scale of its effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..engine.problem import Problem
from ..engine.ranges import Options
from ..estimators.choose import least_squares
from ..inference.estimates import replicate_coefficients
from ..support import Feature
from .plots.reference import plot_reference
from .plots.terms import plot_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_effects(
    ax: Axes | None, problem: Problem, options: Options, pvalues: pd.Series
) -> Axes:
    """Draw the observed estimates against those of the replicates."""
    fit, frame, null = problem.setting.fit, problem.frame, problem.plan.null
    problem.require(Feature.EFFECT_PLOT)
    with problem.engine(options) as engine:
        replicates, weights = replicate_coefficients(
            problem.setting,
            engine,
            problem.size if problem.exact else min(problem.size, 9_999),
        )
    observed = fit.inverse @ fit.z * fit.y_norm
    if len(problem.effects) == fit.terms:
        # From the treatment's coefficient to the estimate, which for a dose is another.
        plain = least_squares(problem.setting)
        maps = plain.maps @ fit.triangle
        observed, replicates = (
            plain.excess,
            np.einsum("yjk,kyb->jyb", maps, replicates),
        )
    names = list(frame.outcomes.names)
    if fit.terms > 1:
        return plot_terms(
            ax,
            frame.terms,
            observed[:, 0],
            replicates[:, 0],
            weights,
            outcome=names[0],
            pvalue=pvalues[names[0]],
        )
    return plot_reference(
        ax,
        pd.DataFrame(replicates[0].T + null, columns=names),
        weights,
        pd.Series(observed[0] + null, names),
        pvalues,
        f"Least-squares effect of {problem.effects[0]}",
        shades_tail=False,
    )

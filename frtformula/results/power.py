"""The methods of a result that ask what the study could have detected."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import number
from ..inference.power import Power
from ..support import Feature
from .stored import Stored, by_outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WithPower(Stored):
    """The part of `FRTResult` that concerns power."""

    def power(
        self, effects: float | Sequence[float], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Find the chance of rejecting, were the effect constant and of each size.

        The outcome without treatment is the observed one, less its estimated effect. The
        assignment is redrawn 4,800 times, which gives an error of about 0.01; a slow
        statistic gets 400.

        Parameters
        ----------
        effects : float or sequence of float
            In the outcome's units, for each unit of the treatment.
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        pandas.DataFrame
            By effect, with a column for each outcome.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> result.power([0, -0.1])["earn"].round(2).tolist()
        [0.05, 1.0]
        """
        alpha, problem = number("alpha", alpha, 0, 1), self._problem
        sizes = [number("effects", effect) for effect in np.ravel(effects).tolist()]
        columns = {}
        problem.require(Feature.POWER)
        with problem.engine(self._options) as engine:
            for k, name in enumerate(problem.frame.outcomes.names):
                power = Power(
                    problem.plan.statistic, problem.evaluator, k, alpha, engine
                )
                columns[name] = power.at(sizes)
        table = pd.DataFrame(columns, pd.Index(sizes, name="effect", dtype=float))
        return table.reindex(
            columns=pd.Index(problem.frame.outcomes.named, name="outcome")
        )

    def detectable_effect(self, power: float = 0.8, alpha: float = 0.05) -> pd.Series:
        """Find the smallest constant effect that the test detects with a given chance.

        Parameters
        ----------
        power : float, default 0.8
        alpha : float, default 0.05

        Returns
        -------
        pandas.Series
            By outcome. It lies above the null, or below it if ``alternative="less"``,
            and is infinite if the design can never have that power.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> bool(0.01 < result.detectable_effect()["earn"] < 0.05)
        True
        """
        power, alpha = number("power", power, 0, 1), number("alpha", alpha, 0, 1)
        problem = self._problem
        problem.require(Feature.POWER)
        with problem.engine(self._options) as engine:
            found = [
                Power(
                    problem.plan.statistic, problem.evaluator, k, alpha, engine
                ).detectable(power)
                for k in range(len(problem.frame.outcomes))
            ]
        return by_outcome(problem, found, "detectable_effect")

    def plot_power(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw the power against the effect, and mark the effect that has 80%.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float, default 0.05

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(100, rng=1)
        >>> ax = frt("earn ~ prize", data, rng=1).plot_power()
        """
        from .plots.effects import plot_power

        alpha, problem = number("alpha", alpha, 0, 1), self._problem
        curves, marks, null = {}, {}, problem.plan.null
        problem.require(Feature.POWER)
        with problem.engine(self._options) as engine:
            for k, name in enumerate(problem.frame.outcomes.names):
                power = Power(
                    problem.plan.statistic, problem.evaluator, k, alpha, engine
                )
                marks[name] = found = power.detectable(0.8)
                reach = (
                    found - null
                    if np.isfinite(found)
                    else np.sign(found) * 6 * power.unit
                )
                effects = null + np.linspace(0, 1.6, 13) * reach
                curves[name] = pd.Series(power.at(effects), effects)
        return plot_power(ax, curves, marks, problem.effects[0], alpha)

"""The methods of a result that ask what the study could have detected."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import listed, number, significance_level
from ..engine.ranges import Engine
from ..errors import warn
from ..inference.power import Power
from ..support import Feature
from .stored import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WithPower(Stored):
    """The part of `FRTResult` that concerns power."""

    def power(
        self, effects: float | Sequence[float], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Find the probability of rejecting, were the effect constant and of each size.

        The outcome without treatment is the observed one, less its estimated effect. The
        assignment is redrawn 4,800 times, which gives an error of about 0.01; a slow
        statistic gets 400. An outcome with two values stays binary: the effect is a change
        in its rate. With ``estimand=`` the effect is that average, and each arm keeps the
        variance that it was seen to have.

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

        Warns
        -----
        FRTWarning
            If an effect would take a rate below 0 or above 1. Its power is NaN.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> result.power([0, -0.1])["earn"].round(2).tolist()
        [0.05, 1.0]
        """
        sizes = [number("effects", effect) for effect in np.ravel(effects).tolist()]
        with self._engine(Feature.POWER) as engine:
            powers = dict(self._powers(alpha, engine))
            columns = {name: own.at(sizes) for name, own in powers.items()}
        for name, own in powers.items():
            low, high = own.possible
            if outside := [
                size for size in sizes if not low - 1e-9 <= size <= high + 1e-9
            ]:
                warn(
                    f"{name!r} is binary, and an effect of {listed(outside, 3)} would take its "
                    f"rate below 0 or above 1, so that power is NaN. From its rate without "
                    f"treatment, effects can run from {low:.3g} to {high:.3g}."
                )
                break
        table = pd.DataFrame(columns, pd.Index(sizes, name="effect", dtype=float))
        return table.reindex(
            columns=pd.Index(self._study.frame.outcomes.named, name="outcome")
        )

    def detectable_effect(self, power: float = 0.8, alpha: float = 0.05) -> pd.Series:
        """Find the smallest constant effect that the test detects with a given probability.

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
        power = number("power", power, 0, 1)
        with self._engine(Feature.POWER) as engine:
            found = [own.detectable(power) for _, own in self._powers(alpha, engine)]
        return self._by_outcome(found, "detectable_effect")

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

        curves, marks, null = {}, {}, self._study.null
        with self._engine(Feature.POWER) as engine:
            for name, power in self._powers(alpha, engine):
                marks[name] = found = power.detectable(0.8)
                reach = (
                    found - null
                    if np.isfinite(found)
                    else np.sign(found) * 6 * power.unit
                )
                effects = np.unique(
                    (null + np.linspace(0, 1.6, 13) * reach).clip(*power.possible)
                )
                curves[name] = pd.Series(power.at(effects), effects)
        return plot_power(ax, curves, marks, self._study.frame.effects[0], alpha)

    def _powers(self, alpha: float, engine: Engine) -> Iterator[tuple[str, Power]]:
        alpha = significance_level(alpha)
        for name, (group, k) in zip(self._outcomes, self._each(), strict=True):
            yield name, Power(group.study.statistic, group.evaluator, k, alpha, engine)

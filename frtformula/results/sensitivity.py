"""The result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arguments import listed, number, significance_level
from ..engine.blas import one_blas_thread
from ..errors import FRTError, warn
from ..report.summary import Summary
from ..sensitivity.benchmarks import (
    covariate_strengths,
    fixed_effects,
    hidden_terms,
    robustness_values,
)
from ..sensitivity.confounding import Confounder, TiltedTest, pvalues_at
from ..sensitivity.curve import Curves, crossing
from ..sensitivity.interval import confounded_intervals
from ..support import Feature
from .robustness import summarise_sensitivity
from .stored import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResult(Stored):
    """The p-value as a function of zeta, the strength of a hidden confounder.

    Unordered arms are tilted in turn, and several treatments both in turn and together.
    Everything here is for the least robust of these directions.

    Examples
    --------
    >>> from frtformula import datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> sens = frt("earn ~ prize | age + educ", data, rng=1).sensitivity()
    >>> tipping = sens.tidy()["zeta"].iloc[0]
    >>> round(float(sens.pvalue_at(tipping).iloc[0]), 2)
    0.05
    >>> sens.benchmarks()["covariate"].tolist()
    ['age', 'educ']
    >>> ax = sens.plot()
    """

    _confounder: Confounder
    _tests: list[list[TiltedTest]]
    _curves: Curves
    _alpha: float

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}: {z:.3f}" for name, z in self.tipping_points.items())
        return f"<SensitivityResult with tipping points {shown}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def curve(self) -> pd.DataFrame:
        """The smoothed p-value, by zeta, with a column for each outcome."""
        return pd.DataFrame(
            np.fmax.reduce(self._curves.pvalues, axis=1).T,
            pd.Index(self._curves.zeta.copy(), name="zeta"),
            pd.Index(self._outcomes, name="outcome"),
        )

    def _crossings(self) -> np.ndarray:
        curves = np.fmax.reduce(self._curves.pvalues, axis=1)
        found = [crossing(self._curves.zeta, p, self._alpha) for p in curves]
        return np.where(self._count.tally.pvalues > self._alpha, 0.0, found)

    @property
    def tipping_points(self) -> pd.Series:
        """The smallest absolute zeta at which p rises past alpha, by outcome.

        It is 0 if the test does not reject, and NaN if no zeta in the range tips it.
        """
        return self._by_outcome(np.abs(self._crossings()), "tipping_point")

    def pvalue_at(self, zeta: float) -> pd.Series:
        """Run the test at one zeta, without smoothing.

        It takes as many replicates as the test was given, and at least 9,999.

        Parameters
        ----------
        zeta : float
            Between -1 and 1.

        Returns
        -------
        pandas.Series
        """
        zeta = number("zeta", zeta, -1, 1)
        size = max(self._study.n_resamples, 9_999)
        every = [test for own in self._tests for test in own]
        with self._engine() as engine:
            values = pvalues_at(every, engine, zeta, size).reshape(len(self._tests), -1)
        return self._by_outcome(values.max(axis=1), "pvalue")

    def _intervals(
        self, zetas: Iterable[float], alpha: float, outcome: int
    ) -> np.ndarray:
        with self._engine(Feature.CONFOUNDED_INTERVAL) as engine:
            group, k = self._each()[outcome]
            statistic = group.study.statistic
            alone = statistic._prepare(group.evaluator.setting.select([k]))
            size, pvalue = self._study.n_resamples, self._count.tally.pvalues[outcome]
            return confounded_intervals(
                self._confounder, statistic, alone, pvalue, zetas, alpha, size, engine
            )

    def conf_int(self, zeta: float, alpha: float = 0.05) -> pd.DataFrame:
        """Find the constant effects that stand under some confounder up to a strength.

        Parameters
        ----------
        zeta : float
            Between -1 and 1. Both signs are tried. At 0 this is the test's own interval.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns `lower` and `upper`, by outcome. An unbounded end is infinite.

        Warns
        -----
        FRTWarning
            Beyond a strength of 0.6, where the tilt is known to be liberal.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(rng=1)
        >>> sens = frt("earn ~ prize | age + educ", data, rng=1).sensitivity()
        >>> [bool(sens.conf_int(zeta).loc["earn", "upper"] < 0) for zeta in (0.1, 0.4)]
        [True, False]
        """
        zeta, alpha = abs(number("zeta", zeta, -1, 1)), significance_level(alpha)
        ends = [
            self._intervals([zeta], alpha, k)[0] for k in range(len(self._outcomes))
        ]
        if zeta > 0.6:
            warn(
                "Beyond |zeta| = 0.6 the tilted test can reject too often, so this "
                "interval may be somewhat too narrow. Take it as the least that such "
                "a confounder allows."
            )
        return self._by_outcome(ends, "lower", "upper")

    def plot_conf_int(
        self, ax: Axes | None = None, *, outcome: str | None = None
    ) -> Axes:
        """Draw the interval for the effect against the confounder's strength.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        outcome : str, optional
            The default is the least robust.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(rng=1)
        >>> result = frt("earn ~ prize | age", data, n_resamples=999, rng=1)
        >>> ax = result.sensitivity().plot_conf_int()
        """
        from .plots.effects import plot_band

        name, alpha = self._chosen(outcome), self._alpha
        k, tipping = self._outcomes.index(name), self.tipping_points[name]
        reach = 1.5 * tipping if tipping > 0 else np.abs(self._curves.zeta).max()
        zetas = np.linspace(0, min(reach, 0.95), 7)
        ends = pd.DataFrame(
            self._intervals(zetas.tolist(), alpha, k), zetas, ["lower", "upper"]
        )
        return plot_band(
            ax,
            ends,
            estimate=self._evaluator.estimator.estimates[0, k],
            null=self._study.null,
            tipping=tipping,
            labels=(self._study.frame.effects[0], name),
            alpha=alpha,
        )

    def _chosen(self, outcome: str | None) -> str:
        """Check an outcome's name, or choose the least robust."""
        tipping = self.tipping_points[self.curve.columns].fillna(np.inf)
        outcome = str(tipping.idxmin()) if outcome is None else outcome
        if outcome not in tipping.index:
            raise FRTError(
                f"outcome= must be one of {listed(tipping.index)}, not {outcome!r}."
            )
        return outcome

    def _headlines(self) -> pd.DataFrame:
        """Give the benchmarks, less the fixed effects, which no one confounder resembles."""
        table = self._benchmarks(None)
        large = fixed_effects(self._evaluator.setting.all_covariates)
        return table[~table["covariate"].isin(large)]

    def benchmarks(
        self, groups: Mapping[str, str | Sequence[str]] | None = None
    ) -> pd.DataFrame:
        """Find the zeta that each observed covariate would have if it were hidden.

        Parameters
        ----------
        groups : mapping, optional
            A name for each set of covariates to hide together, as in
            ``{"background": ["age", "educ"]}``. A covariate is a term of the formula, or
            a column, which stands for every term that uses it. The default is each
            variable, with its curves and products, whether they were typed or added. A typed
            product of two variables has a row of its own too.

        Returns
        -------
        pandas.DataFrame
            Columns `outcome`, `covariate`, `zeta_w` and `zeta_y` (its partial
            correlations with the assignment's noise and with the outcome), their
            product `zeta`, and `ratio`, the tipping point over ``abs(zeta)``. A term
            of several columns has no sign, and is corrected for what its extra columns
            explain by chance.
        """
        return self._benchmarks(groups).drop(columns="has_sign")

    def _benchmarks(
        self, groups: Mapping[str, str | Sequence[str]] | None
    ) -> pd.DataFrame:
        tables = []
        for study, evaluator, places, adaptation in self._groups:
            setting, added = evaluator.setting, adaptation.terms if adaptation else {}
            hidden = hidden_terms(setting, study.frame.written.uses, groups, added)
            with one_blas_thread():
                tests = [self._tests[k] for k in places]
                tables.append(covariate_strengths(setting, tests, hidden))
        table = self._stacked(tables)
        tipping = self.tipping_points.reindex(table["outcome"]).to_numpy()
        return table.assign(ratio=tipping / table["zeta"].abs())

    def tidy(self) -> pd.DataFrame:
        """Tabulate the analysis, a row for each outcome.

        Returns
        -------
        pandas.DataFrame
            Columns `outcome`; `pvalue`, of the test; `tipping_point`; `zeta`, the same
            with its sign; `tilted`, the treatment or arm that tips first; and Cinelli
            and Hazlett's `robustness_value` and `robustness_value_alpha`, which are
            NaN for a treatment of several columns.
        """
        curves, crossings = self._curves, self._crossings()
        directions = self._evaluator.setting.directions()
        nearest = np.abs(curves.zeta - np.nan_to_num(crossings)[:, None]).argmin(axis=1)
        first = [
            np.nan_to_num(p[:, j]).argmax()
            for p, j in zip(curves.pvalues, nearest, strict=True)
        ]
        plain, significant = np.transpose(
            self._gather(
                lambda g: np.transpose(
                    robustness_values(g.evaluator.setting.fit, self._alpha)
                )
            )
        )
        return pd.DataFrame(
            {
                "outcome": self._outcomes,
                "pvalue": self._count.tally.pvalues,
                "tipping_point": np.abs(crossings),
                "zeta": crossings,
                "tilted": [directions[j].label for j in first],
                "robustness_value": plain,
                "robustness_value_alpha": significant,
            }
        )

    def summary(self) -> Summary:
        """Report the tipping points, and say what they mean.

        Returns
        -------
        Summary
        """
        tables = self.tidy(), self._headlines()
        return summarise_sensitivity(
            self, self._curves, self._confounder, self._alpha, *tables
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each outcome's p-value against zeta, with the strongest benchmarks.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.sensitivity import plot_curves

        return plot_curves(ax, self.curve, self.tidy(), self._headlines(), self._alpha)

    def plot_tipping_points(self, ax: Axes | None = None) -> Axes:
        """Draw the tipping point of each outcome, beside its strongest benchmark.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.sensitivity import plot_tipping_points

        return plot_tipping_points(
            ax, self.tipping_points[self.curve.columns], self._headlines(), self._alpha
        )

    def plot_contour(
        self, ax: Axes | None = None, *, outcome: str | None = None
    ) -> Axes:
        """Draw the p-value over zeta_W and zeta_Y, whose product is zeta.

        Their signs are those that work against the finding.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        outcome : str, optional
            The default is the least robust.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.sensitivity import plot_contour

        outcome, marks = self._chosen(outcome), self._headlines()
        zeta = float(self._crossings()[self.curve.columns.get_loc(outcome)])
        marks = marks[marks["outcome"] == outcome]
        return plot_contour(ax, self.curve[outcome], zeta, marks, self._alpha)

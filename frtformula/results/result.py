"""The result of a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..arguments import (
    Seed,
    listed,
    number,
    one_of,
    seed_from,
    significance_level,
    whole_number,
)
from ..assignment.base import Assignment
from ..engine.blas import one_blas_thread
from ..errors import FRTError, warn
from ..inference.estimates import observed_and_replicated
from ..inference.far_tail import Row, far_tail
from ..inference.multiplicity import holm, max_t, westfall_young
from ..inference.pairwise import pairwise
from ..learners import Learner, check_learner
from ..report.summary import Summary
from ..sensitivity.confounding import Confounder
from ..sensitivity.curve import checked_bounds, estimate_curves
from ..sensitivity.rosenbaum import rosenbaum
from ..support import Feature
from .check import AssignmentCheck, run_check
from .effects import WithEffects
from .overview import summarise_test
from .power import WithPower
from .sensitivity import SensitivityResult
from .stored import OutcomeGroup
from .tidy import estimate_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class FRTResult(WithEffects, WithPower):
    """The result of `frt`.

    It is immutable, and unaffected by later changes to the data. It pickles, for
    passing between processes of one version of the package.

    Examples
    --------
    >>> from frtformula import frt
    >>> villages = {"y": [15, 15, 20, 20, 10, 15, 30], "w": [1, 0, 0, 0, 0, 0, 1]}
    >>> result = frt("y ~ w", villages)
    >>> result.exact, round(result.pvalue * 21)
    (True, 8)
    >>> result.tidy()[["outcome", "term", "estimate"]]
      outcome term  estimate
    0       y    w       6.5
    """

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{name}: {p:.4g}" for name, p in self.pvalues.iloc[:8].items()
        )
        if len(self.pvalues) > 8:
            shown += f" and {len(self.pvalues) - 8:,} more"
        return f"<FRTResult of {self._study.frame.treatment}, with p for {shown}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _only(self, values: pd.Series, name: str) -> float:
        if len(values) > 1:
            raise FRTError(
                f"There are {len(values)} outcomes ({listed(values.index, 3)}), so there "
                f"is no single {name}. Use .{name}s, a Series by outcome."
            )
        return float(values.iloc[0])

    @property
    def pvalues(self) -> pd.Series:
        """The p-value of each outcome."""
        return self._by_outcome(self._count.tally.pvalues, "pvalue")

    @property
    def statistics(self) -> pd.Series:
        """The observed statistic of each outcome."""
        return self._by_outcome(self._evaluator.statistics(), "statistic")

    @property
    def pvalue(self) -> float:
        """The p-value, if there is one outcome."""
        return self._only(self.pvalues, "pvalue")

    @property
    def statistic(self) -> float:
        """The observed statistic, if there is one outcome."""
        return self._only(self.statistics, "statistic")

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._study.frame.user_rows

    @property
    def n_resamples(self) -> int:
        """The number of replicates, or of assignments in an exact test."""
        return self._count.tally.count

    @property
    def exact(self) -> bool:
        """Whether every assignment of the design was counted."""
        return self._count.tally.exact

    @property
    def seed(self) -> int:
        """The value of `rng` that repeats this result."""
        return self._study.seed

    @property
    def null_distribution(self) -> pd.DataFrame:
        """The statistic on the first 100,000 replicates, a column for each outcome.

        It is NaN where undefined. The rows of an exact test are the assignments,
        which need not be equally likely under `Bernoulli`.
        """
        values = self._evaluator.report(self._count.scores)
        table = pd.DataFrame(values.T, columns=self._outcomes, copy=True)
        return table.reindex(columns=self.pvalues.index)

    @property
    def assignment(self) -> Assignment:
        """The design or the fitted model, with ``summary()`` and ``sample()``.

        If the outcomes adapted in different ways, it is the model for the first.
        """
        return self._groups[0].study.assignment

    def tidy(self, conf_int: bool = False) -> pd.DataFrame:
        """Tabulate the result, a row for each outcome and treatment term.

        Parameters
        ----------
        conf_int : bool, default False
            Add the columns `lower` and `upper`, from ``conf_int()``. With several terms,
            `pvalue_term` follows them: the term's own p-value, which goes with its interval.

        Returns
        -------
        pandas.DataFrame
            Columns `outcome`, `term`, `estimate`, `std_error`, `statistic`, `pvalue`
            and `mc_error`. The estimate and its standard error are the estimand's, or
            else the outcome model's. For ranks and `Residual`, ``effects()`` has their own.
            The standard error is clustered if the assignment is.
            With several terms, the last three
            repeat the outcome's joint test, and a column `joint_terms` counts them. A nominal
            outcome has a row for each value, named in `joint_level`. With
            a callable statistic, or beside another's interval, `estimate_from` says if the
            estimate is not the statistic's own.
            `nobs` counts the rows of outcomes that keep their own, and `hazard_ratio` is
            Cox's estimate for a censored outcome.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(rng=1)
        >>> frt("earn0 + earn1 ~ prize | age", data, rng=1).tidy().shape
        (2, 7)
        """
        if not isinstance(conf_int, bool | np.bool_):
            raise FRTError(
                f"conf_int= must be True or False, not {conf_int!r}. For another level, "
                "use conf_int(alpha)."
            )
        table = self._tidy(self._evaluator.estimator)
        if not conf_int:
            return table
        if len(self._study.frame.effects) > 1:
            self._study.require(Feature.CONF_INT)
            terms = self.effects().set_index(["outcome", "term"])
            columns = terms[["lower", "upper"]].assign(pvalue_term=terms["pvalue"])
            return table.join(columns, on=["outcome", "term"])
        table = table.join(self.conf_int(), on="outcome")
        if not self._evaluator.tests_estimate:
            table["estimate_from"] = estimate_from(self._evaluator)
        return table

    def summary(self) -> Summary:
        """Report the estimate, its 95% confidence interval and the p-value, and the method.

        An interval that would take much longer than the test is left to ``conf_int()``.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html`, `as_latex` and
            `as_markdown`.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> "two-part model" in str(result.summary())
        True
        """
        return summarise_test(self)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        scale: Literal["statistic", "effect"] = "statistic",
    ) -> Axes:
        """Draw the reference distribution, and mark the observed statistic.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several outcomes get a row each.
        scale : {"statistic", "effect"}, default "statistic"
            "effect" draws the least-squares estimates of the replicates, in the outcome's
            units. With several terms, such as the leads and lags of an event study, it
            draws each coefficient against the range of its replicates. A panel with
            ``estimand="ATT"`` gets its event study, with intervals and simultaneous bands.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> ax = result.plot()
        """
        from .plots.reference import plot_reference
        from .plots.terms import plot_effects

        if one_of("scale", scale, ("statistic", "effect")) == "effect":
            if self._is_staggered:
                return self._plot_events(ax)
            with self._engine(Feature.EFFECT_PLOT) as engine:
                parts = [
                    observed_and_replicated(group.evaluator.estimator, engine)
                    for group in self._groups
                ]
            order = np.argsort(np.concatenate([group.places for group in self._groups]))
            observed, replicated, masses = zip(*parts, strict=True)
            own, drawn = (np.hstack(each)[:, order] for each in (observed, replicated))
            return plot_effects(
                ax,
                self._study.frame,
                self._study.null,
                self.pvalues,
                own,
                drawn,
                masses[0],
                self._study.estimand,
            )
        return plot_reference(
            ax,
            self.null_distribution[self._outcomes],
            self._count.masses,
            self.statistics[self._outcomes],
            self.pvalues,
            self._evaluator.name,
        )

    def check(self) -> AssignmentCheck:
        """Compare the observed treatment with what the assignment would draw.

        It gives the rows assigned and lost in each arm, and the balance of the covariates.
        A known design gets an omnibus test of balance, and a fitted model tests of its fit.

        Returns
        -------
        AssignmentCheck
            With ``summary()``, ``tidy()`` and ``plot()``.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> result.check().tidy()["check"].tolist()
        ['curvature', 'spread', 'typical', 'balance']
        """
        with self._engine(Feature.CHECK) as engine:
            return run_check(self, engine)

    def adjusted_pvalues(
        self,
        method: Literal["westfall-young", "max-t", "holm", "fdr"] = "westfall-young",
    ) -> pd.Series:
        """Adjust the outcomes' p-values for their number.

        Parameters
        ----------
        method : {"westfall-young", "max-t", "holm", "fdr"}, default "westfall-young"
            The first three hold the family-wise error. Westfall and Young's steps down on
            the smallest p-value of the shared replicates, so correlated outcomes cost
            less than under Holm's rule. "max-t" steps down on the largest standardised
            statistic. "fdr" is Benjamini and Hochberg's rule for the false discovery rate.

        Returns
        -------
        pandas.Series

        Warns
        -----
        FRTWarning
            If the number of replicates, and not the data, keeps a value above 0.025. All
            but "max-t" have a floor near outcomes / replicates.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(rng=1)
        >>> result = frt("earn0 + earn1 ~ prize | age", data, rng=1)
        >>> bool((result.adjusted_pvalues() >= result.pvalues).all())
        True
        """
        run = self._count
        one_of("method", method, ("westfall-young", "max-t", "holm", "fdr"))
        raw = run.tally.pvalues
        if len(raw) == 1:
            return self.pvalues
        if method == "fdr":
            from scipy.stats import false_discovery_control

            adjusted = false_discovery_control(raw)
        elif method == "holm":
            adjusted = holm(raw)
        else:
            run = self._all_scores()
            step_down = max_t if method == "max-t" else westfall_young
            adjusted = step_down(run, self._evaluator)
        floor = adjusted[run.tally.at_floor].min(initial=np.inf)
        if np.inf > floor > 0.025 and method != "max-t" and len(raw) >= 10:
            warn(
                "No replicate was as extreme as some outcomes, yet their adjusted "
                f"p-value is {floor:.2g}. That is the floor that {self.n_resamples:,} "
                f"replicates set for {len(raw):,} outcomes. Use "
                "adjusted_pvalues('max-t'), which has no such floor, or "
                f"n_resamples={1000 * len(raw) - 1}."
            )
        return self._by_outcome(adjusted, "pvalue")

    def tail_pvalues(self) -> pd.DataFrame:
        """Give p-values below the floor that the number of replicates sets.

        An outcome with 400 extreme replicates or more keeps its p-value. For the others,
        the same test's tail is summed exactly where two arms have ranks or a few outcome
        values and no covariates, or where it is Student's t. It is otherwise estimated
        by importance sampling.

        Returns
        -------
        pandas.DataFrame
            By outcome: `pvalue`, its standard `error`, the `method`, and whether the
            two are `trusted`. No value is under 1e-300.

        Warns
        -----
        FRTWarning
            If some are not trusted.

        Notes
        -----
        Under a fitted model, a far tail is only as right as the model's own tails.

        Examples
        --------
        >>> from frtformula import frt
        >>> cups = {"said": [1] * 20 + [0] * 20, "milk": [1] * 20 + [0] * 20}
        >>> result = frt("said ~ milk", cups, alternative="greater", rng=1)
        >>> result.pvalue
        0.0001
        >>> round(1e-6 / float(result.tail_pvalues().loc["said", "pvalue"]))
        137847
        """
        self._study.require(Feature.TAIL)

        def tails(group: OutcomeGroup) -> list[Row]:
            study, tally = group.study, self._count.tally.take(group.places)
            tested = study.frame.outcomes.tested
            return far_tail(study.statistic, group.evaluator.setting, tested, tally)

        with one_blas_thread():
            rows = self._gather(tails)
        return self._by_outcome(rows, "pvalue", "error", "method", "trusted")

    def pairwise(self) -> pd.DataFrame:
        """Test each arm against each other, redrawing only the units in those two.

        Returns
        -------
        pandas.DataFrame
            Columns `outcome`, `arm`, `reference`, `nobs`, `estimate` (the arm less
            the reference), `std_error`, `statistic`, `pvalue`, `mc_error`, and
            `pvalue_holm`, which is adjusted over an outcome's pairs.

        Examples
        --------
        >>> from frtformula import frt
        >>> data = {"y": [1, 2, 3, 4, 5, 6, 7, 8, 9], "arm": list("aaabbbccc")}
        >>> frt("y ~ arm", data).pairwise()[["arm", "reference", "pvalue"]]
          arm reference  pvalue
        0   b         a     0.1
        1   c         a     0.1
        2   c         b     0.1
        """
        self._study.require(Feature.PAIRWISE)
        with one_blas_thread():
            tables = [
                pairwise(g.study, g.evaluator.setting.replicates.table, self._options)
                for g in self._groups
            ]
        return self._stacked(tables)

    def decision(self, alpha: float = 0.05) -> pd.Series:
        """Give the probability of rejecting, under the rule whose size is just `alpha`.

        It is 1 if p <= alpha, and between 0 and 1 only where ties straddle alpha.

        Parameters
        ----------
        alpha : float, default 0.05
            The level.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from frtformula import frt
        >>> result = frt("y ~ w", {"y": [1, 2, 3, 7, 8, 9], "w": [0, 0, 0, 1, 1, 1]})
        >>> result.pvalue, float(result.decision(0.05).iloc[0])
        (0.1, 0.5)
        """
        rejects = self._count.tally.rejection(significance_level(alpha))
        return self._by_outcome(rejects, "reject")

    def sensitivity(
        self,
        *,
        alpha: float = 0.05,
        n_resamples: int | None = None,
        bounds: tuple[float, float] | None = None,
        bandwidth: float | None = None,
        learner: Learner | None = None,
        rng: Seed = None,
    ) -> SensitivityResult:
        """Trace the p-value as a hidden confounder grows stronger.

        The strength zeta is the correlation that the confounder brings between the
        assignment's noise and the outcome's residual.

        Parameters
        ----------
        alpha : float, default 0.05
            The level at which the tipping points are read.
        n_resamples : int, optional
            Replicates for each curve, at least 100. The default is 100,000, or 30,000
            for a slow statistic or more than 200,000 rows.
        bounds : (float, float), optional
            The range of zeta, which must include 0. By default a pilot run finds it.
        bandwidth : float, optional
            The half-width of the smoothing kernel; about ``0.4 / sqrt(n)`` by default.
        learner : "forest" or scikit-learn regressor, optional
            Take the outcome's residual from it, in place of least squares.
        rng : int or numpy.random.Generator, optional
            The default is the test's own seed.

        Returns
        -------
        SensitivityResult

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> bool(result.sensitivity().tipping_points["earn"] > 0.05)
        True
        """
        self._study.require(Feature.SENSITIVITY)
        study, alpha = self._study, significance_level(alpha)
        if n_resamples is None:
            costly = self._evaluator.slow or self.nobs > 200_000
            n_resamples = 30_000 if costly else 100_000
        size = whole_number("n_resamples", n_resamples, 100)
        bounds = None if bounds is None else checked_bounds(bounds)
        bandwidth = None if bandwidth is None else number("bandwidth", bandwidth, 0, 2)
        if learner is not None:
            check_learner(learner)
        seed = self.seed if rng is None else seed_from(rng)
        has_posterior = any(fit.inputs.model.posterior for fit in study.mechanism.fits)
        confounder = Confounder(learner, has_posterior, seed)
        with self._engine() as engine:
            tests = self._gather(
                lambda g: confounder.tests(g.study.statistic, g.evaluator)
            )
            curves = estimate_curves(tests, engine, size, bounds, bandwidth)
        return SensitivityResult(
            **{own.name: getattr(self, own.name) for own in fields(self)},
            _confounder=confounder,
            _tests=tests,
            _curves=curves,
            _alpha=alpha,
        )

    def rosenbaum(
        self,
        gamma: float | Sequence[float],
        *,
        scores: Literal["statistic", "huber"] = "statistic",
        tail: Literal["exact", "normal"] = "exact",
    ) -> pd.Series | pd.DataFrame:
        """Bound the p-value if a hidden bias changes the odds of treatment by `gamma`.

        Parameters
        ----------
        gamma : float or list of float
            At least 1: the most by which the odds differ within a matched set.
        scores : {"statistic", "huber"}, default "statistic"
            "huber" limits each difference within a set to 2.5 times their median size,
            as the R package sensitivitymv does.
        tail : {"exact", "normal"}, default "exact"
            "normal" is the large-sample approximation, for matching other software. It
            need not be a bound.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A list gives a table, with a row for each gamma and a column for each outcome.
            It is the upper bound, by outcome, for the sum of the treated units' residuals
            (of ranks, with ``statistic="rank"``). Two-sided, it is twice the smaller
            one-sided bound.

        Notes
        -----
        It needs a treatment with two values and ``Complete(blocks=...)``. Sets with equal
        outcomes are left out. The tail is exact for up to 40 pairs or 2**28 assignments,
        and for scores on a lattice, such as ranks or a binary outcome. Other scores are
        rounded finely and convolved, or for thousands of sets given to a saddlepoint
        approximation. In sets larger than pairs, the worst case is found by a search.

        Examples
        --------
        >>> from frtformula import Complete, frt
        >>> pairs = {"y": [5, 3, 6, 2, 7, 4], "w": [1, 0] * 3, "pair": [1, 1, 2, 2, 3, 3]}
        >>> design = Complete(blocks="pair")
        >>> result = frt("y ~ w", pairs, assignment=design, alternative="greater")
        >>> round(float(result.rosenbaum(2).iloc[0]) * 27)  # (2/3)**3
        8
        """
        self._study.require(Feature.ROSENBAUM)
        is_list = pd.api.types.is_list_like(gamma)
        gammas = [number("gamma", own) for own in (gamma if is_list else [gamma])]  # type: ignore[union-attr]
        if min(gammas, default=0) < 1:
            raise FRTError(f"gamma= takes odds ratios of at least 1, not {gamma!r}.")
        huber = one_of("scores", scores, ("statistic", "huber")) == "huber"
        normal = one_of("tail", tail, ("exact", "normal")) == "normal"
        bounds = [
            self._by_outcome(
                rosenbaum(self._evaluator, own, huber=huber, normal=normal), "pvalue"
            )
            for own in gammas
        ]
        return (
            pd.DataFrame(bounds, pd.Index(gammas, name="gamma"))
            if is_list
            else bounds[0]
        )

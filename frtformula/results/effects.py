"""The methods of a result that give confidence intervals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..arguments import counted, one_of, significance_level
from ..engine.counting import count
from ..engine.ranges import Engine
from ..errors import FRTError, warn
from ..estimators.adoption import Cells
from ..estimators.staggered import Staggered
from ..inference.effects import Rows, by_term, critical_value, joint_level
from ..inference.interval import Pieces, confidence_sets, is_quick, outer_ends
from ..inference.least_rejected import least_rejected
from ..inference.multiplicity import max_t
from ..inference.terms import TermTests, breakdown_tests, term_tests
from ..statistics.polynomials import Polynomial
from ..study.study import Study
from ..support import Feature
from .stored import OutcomeGroup, Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 40


class WithEffects(Stored):
    """The part of `FRTResult` that concerns confidence intervals."""

    def effects(
        self,
        alpha: float = 0.05,
        *,
        by: Literal["term", "event", "cohort"] = "term",
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Give an estimate, a confidence interval and a p-value for each outcome and term.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        by : {"term", "event", "cohort"}, default "term"
            In a panel with ``estimand="ATT"``, "event" gives a row for each time since
            adoption, and "cohort" one for each date of adoption. Times before adoption are
            placebo estimates. Each row is tested against 0, whatever ``null`` is.
        simultaneous : bool, default False
            Widen the intervals into bands, which all cover at once.

        Returns
        -------
        pandas.DataFrame
            Columns `outcome`, `term`, `estimate`, `std_error`, `lower`, `upper`, `pvalue`
            and `pvalue_adjusted`, which is Romano and Wolf's step-down over all the rows.
            ``attrs["exact"]`` lists, by row, whether the p-value is exact under the sharp
            null hypothesis.

        Notes
        -----
        A treatment of one column has the test's own p-value, and the interval of
        ``conf_int()``. It is exact under a known design. If the statistic is a function of
        yours, the estimate is the effect that the test rejects least. With several terms,
        each has a robust t statistic, whose replicates are drawn after all the estimated
        effects are taken from the outcome. Those rows hold in large samples. If effects
        vary, they are about the estimand, or without one about the coefficient of least
        squares.

        Examples
        --------
        >>> import numpy as np
        >>> from frtformula import frt
        >>> arm = np.repeat(["control", "letter", "visit"], 50)
        >>> y = (arm == "visit") + np.random.default_rng(1).normal(size=150)
        >>> table = frt("y ~ arm", {"y": y, "arm": arm}, estimand="ATE", rng=1).effects()
        >>> table["term"][table["pvalue_adjusted"] < 0.05].tolist()
        ['arm[T.visit]']
        """
        alpha = significance_level(alpha)
        if not isinstance(simultaneous, bool | np.bool_):
            raise FRTError(
                f"simultaneous= must be True or False, not {simultaneous!r}."
            )
        if (
            one_of("by", by, ("term", "event", "cohort")) != "term"
            and not self._is_staggered
        ):
            raise FRTError(
                f"by={by!r} is for staggered adoption. Use assignment=Panel(unit, time) with "
                "estimand='ATT', or drop by=."
            )
        table, doubts = self._effects(alpha, by, simultaneous)
        for doubt in doubts:
            warn(doubt)
        return table

    def _effects(
        self, alpha: float, by: str, simultaneous: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Give the table of ``effects()``, and what should be said of its intervals."""
        study = self._study
        terms: Sequence[Any] = study.frame.effects
        with self._engine(Feature.EFFECTS) as engine:
            if by != "term":
                terms, tests = self._breakdown(by, engine)
                rows, doubts = self._by_term(tests, alpha, simultaneous)
            elif len(terms) > 1:
                tests = [
                    term_tests(g.evaluator.estimator, engine) for g in self._groups
                ]
                rows, doubts = self._by_term(tests, alpha, simultaneous)
            else:
                rows, doubts = self._by_test(alpha, simultaneous, engine)
        index = pd.MultiIndex.from_product([self._outcomes, terms])
        every = [study.frame.outcomes.named, terms]
        table = pd.DataFrame(rows._asdict(), index).reindex(
            pd.MultiIndex.from_product(every, names=["outcome", "term"])
        )
        is_exact = (
            by == "term"
            and len(terms) == 1
            and not (study.mechanism.fits or study.frame.nuisance)
        )
        if by != "term":  # Gaps can leave a row without any comparison.
            table = table.dropna(subset="estimate")
        table = table.reset_index()
        table.attrs["exact"] = [is_exact] * len(table)
        return table, doubts

    @cached_property
    def _summary_effects(self) -> tuple[pd.DataFrame, list[str]] | None:
        """The 95% intervals, if there are any and they cost about as much as the test."""
        if (
            not self._study.supports_also(Feature.EFFECTS)
            or len(self._outcomes) > MOST_ROWS
        ):
            return None
        is_kept = self._count.polynomials is not None
        if is_kept or all(is_quick(group.evaluator) for group in self._groups):
            return self._effects(0.05, "term", False)
        return None

    @property
    def _is_staggered(self) -> bool:
        return isinstance(self._groups[0].evaluator.estimator, Staggered)

    def _breakdown(self, by: str, engine: Engine) -> tuple[list[Any], list[TermTests]]:
        """Give a panel's times since adoption or its cohorts, and each group's tests."""
        estimators: list[Any] = [group.evaluator.estimator for group in self._groups]
        parts = [breakdown_tests(own, by, engine) for own in estimators]
        if any(labels != parts[0][0] for labels, _ in parts):
            raise FRTError(
                "The outcomes are seen in different periods, so they have different rows "
                f"by {by}. Test them one at a time."
            )
        return parts[0][0], [tests for _, tests in parts]

    def _by_term(
        self, tests: list[TermTests], alpha: float, simultaneous: bool
    ) -> tuple[Rows, list[str]]:
        order = np.argsort(np.concatenate([group.places for group in self._groups]))
        study, exact = self._study, self._count.tally.exact
        rows = by_term(tests, order, alpha, simultaneous, exact, study.sign)
        doubts = []
        if (np.isinf(rows.lower) & np.isinf(rows.upper)).any():
            doubts.append(
                f"Some {100 * (1 - alpha):g}% intervals are {_too_few(alpha, exact)}"
            )
        if flat := int((rows.std_error == 0).sum()):
            doubts.append(
                f"In {counted(flat, 'row')}, the outcome does not vary among the units that "
                "are compared, so the standard error is 0 and there is no interval or test."
                + " For rare events, pairwise() gives exact tests."
                * (not self._is_staggered)
            )
        return rows, doubts

    def _plot_events(self, ax: Axes | None) -> Axes:
        """Draw a staggered panel's event study."""
        from .plots.events import plot_events

        with self._engine() as engine:
            times, tests = self._breakdown("event", engine)
        order = np.argsort(np.concatenate([group.places for group in self._groups]))
        each, joint = (
            by_term(tests, order, 0.05, own, self._count.tally.exact)
            for own in (False, True)
        )
        estimator: Any = self._groups[0].evaluator.estimator
        base = estimator.panel.event_times(Cells(np.ones(1, int), np.zeros(1, int)))[0]
        return plot_events(ax, self._outcomes, np.array(times), base, each, joint)

    def _by_test(
        self, alpha: float, simultaneous: bool, engine: Engine
    ) -> tuple[Rows, list[str]]:
        """Give the rows of a treatment with one effect, from the test's own statistic."""
        tally, estimator = self._count.tally, self._evaluator.own_estimator
        adjusted, level, critical = tally.pvalues, alpha, -np.inf
        if len(adjusted) > 1:
            adjusted = max_t(self._all_scores(), self._evaluator)
            if simultaneous:
                level, critical = self._for_bands(alpha, engine)
        sets, doubts = self._confidence_sets(level, engine, critical)
        lower, upper = np.transpose([*map(outer_ends, sets)])
        estimates, errors = estimator.estimates[0], estimator.std_errors[0]
        if self._evaluator.calls_user:
            usual = sets if level == 0.05 else self._confidence_sets(0.05, engine)[0]
            estimates, errors = np.transpose(self._least_rejected(usual, engine))
        return Rows(estimates, errors, lower, upper, tally.pvalues, adjusted), doubts

    def _least_rejected(
        self, sets: list[Pieces], engine: Engine
    ) -> list[tuple[float, float]]:
        """Give a function's estimate and error for each outcome, from its 95% `sets`."""
        return [
            least_rejected(
                group.study.statistic, group.evaluator, k, outer_ends(pieces), engine
            )
            for (group, k), pieces in zip(self._each(), sets, strict=True)
        ]

    def _for_bands(self, alpha: float, engine: Engine) -> tuple[float, float]:
        """Give the level, or else the critical t, at which all outcomes are covered.

        The replicates are scored at the estimates, since effects would add to the outcomes'
        correlation.
        """
        runs = []
        for study, evaluator, *_ in self._groups:
            setting, estimates = evaluator.setting, evaluator.estimator.estimates[0]
            centred = setting.select(range(len(estimates)), np.nan_to_num(estimates))
            runs.append(count(study.statistic._prepare(centred), engine, setting.size))
        scores, masses = np.vstack([run.scores for run in runs]), runs[0].masses
        exact = self._count.tally.exact
        if all(isinstance(group.evaluator, Polynomial) for group in self._groups):
            return alpha, critical_value(np.fmax.reduce(scores), masses, alpha, exact)
        return joint_level(scores, masses, alpha, exact), -np.inf

    def _confidence_sets(
        self, alpha: float, engine: Engine, critical: float = -np.inf
    ) -> tuple[list[Pieces], list[str]]:
        """Invert each outcome's test, and describe a set that is not a bounded interval."""
        study, run = self._study, self._count if len(self._groups) == 1 else None
        pvalues = self._count.tally.pvalues

        def sets_of(group: OutcomeGroup) -> list[Pieces]:
            test = group.study.statistic, group.evaluator, pvalues[[*group.places]]
            return confidence_sets(*test, alpha, engine, run, critical)

        sets = [
            [(float(a), float(b)) for a, b in pieces]
            for pieces in self._gather(sets_of)
        ]
        exact = self._count.tally.exact
        remarks = [_odd_set(pieces, study, alpha, exact) for pieces in sets]
        odd = [pair for pair in zip(self._outcomes, remarks, strict=True) if pair[1]]
        doubts = []
        for name, remark in odd[:10]:
            assert remark is not None
            if study.mechanism.is_separated:
                remark = f"unbounded. {self._warnings[-1]}"
            elif (
                remark.startswith("unbounded")
                and not study.sign
                and self._evaluator.is_signed
            ):
                remark = "open on one side, since the statistic has a sign."
            doubts.append(
                f"The {100 * (1 - alpha):g}% confidence set for {name!r} is {remark}"
            )
        return sets, doubts

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a confidence interval: the effects that this test does not reject.

        They are constant effects, or with ``estimand=`` average ones. A treatment of
        several terms gets the intervals of ``effects()``.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns `lower` and `upper`, by outcome, and by term if there are several. An
            unbounded end is infinite, and an empty set is NaN. For a set in several pieces
            they are its outer ends, and ``attrs["pieces"]`` lists the pieces by outcome.

        Warns
        -----
        FRTWarning
            If a set is empty, in pieces, or unbounded on a side that is tested.

        Notes
        -----
        The test is inverted on its own replicates. The ends are exact for "posterior" and
        "coefficient". Other statistics are searched, to 1e-5 standard errors, and a narrow
        piece between the search's first points can be missed.

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> result = frt("earn ~ prize | age", datasets.simulate_lottery(rng=1), rng=1)
        >>> lower, upper = result.conf_int().loc["earn"]
        >>> bool(lower < -0.05 < upper)
        True
        """
        self._study.require(Feature.CONF_INT)
        if len(self._study.frame.effects) > 1:
            return self.effects(alpha).set_index(["outcome", "term"])[
                ["lower", "upper"]
            ]
        alpha = significance_level(alpha)
        with self._engine() as engine:
            sets, doubts = self._confidence_sets(alpha, engine)
        for doubt in doubts:
            warn(doubt)
        table = self._by_outcome([*map(outer_ends, sets)], "lower", "upper")
        table.attrs["pieces"] = dict(zip(self._outcomes, sets, strict=True))
        return table

    def plot_conf_int(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw a forest plot: the estimate, interval and p-value of each outcome and term.

        Of more than 40 rows, it shows those with the smallest p-values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from frtformula import datasets, frt
        >>> data = datasets.simulate_lottery(rng=1)
        >>> ax = frt("earn0 + earn1 ~ prize | age", data, rng=1).plot_conf_int()
        """
        from .plots.effects import plot_forest

        self._study.require(Feature.CONF_INT)
        table = self.effects(alpha).dropna(subset="pvalue")
        title = "Estimates and confidence intervals"
        if len(table) > MOST_ROWS:
            title = f"The {MOST_ROWS} smallest p-values of {len(table):,}, unadjusted"
            table = table.nsmallest(MOST_ROWS, "pvalue")
        return plot_forest(ax, table, self._study.null, alpha, title)


def _odd_set(pieces: Pieces, study: Study, alpha: float, exact: bool) -> str | None:
    is_open = bool(pieces) and np.isinf([pieces[0][0], pieces[-1][1]]).sum() > abs(
        study.sign
    )
    if study.frame.received and is_open:
        shown = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces[:4])
        return (
            f"unbounded ({shown}): the test cannot show that {study.frame.treatment} "
            f"moves {study.frame.received.name}. The set is still valid, and the "
            "standard error is not."
        )
    if not pieces:
        return "empty: the test rejects every constant effect. The effect may vary."
    if len(pieces) > 1:
        shown = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces[:4])
        return (
            f"disconnected, in {len(pieces)} pieces ({shown}). The table gives its outer "
            "ends, and attrs['pieces'] gives them all."
        )
    if is_open:
        return _too_few(alpha, exact)
    return None


def _too_few(alpha: float, exact: bool) -> str:
    return (
        f"unbounded: too few assignments or replicates differ to reach p <= {alpha:g}. "
        f"Use a larger alpha{'' if exact else ', or more replicates'}."
    )

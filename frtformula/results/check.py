"""The diagnostics of an assignment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..advice.staggered import adoption_panel
from ..checks.balance import balance, calibration, distribution
from ..checks.finding import LEARNER_LEVEL, LEVEL, Check, Finding
from ..checks.staggered import pre_trends
from ..checks.trial import LEVELS
from ..data.enrolled import rows_by_arm
from ..engine.ranges import Engine
from ..errors import FRTError
from ..formula.written import without_knots
from ..report.summary import Summary
from ..report.table import Report, Table, figure, probability
from .stored import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARMS_SHOWN = 6

_MEANINGS = {
    Check.CURVATURE: "curves and interactions that the mean model misses and the outcome "
    "shares. Its size is the statistic's shift, in standard errors.",
    Check.HETEROSKEDASTICITY: "heteroskedasticity that the treatment and the outcome "
    "share. Its size is the statistic's variance over that of its replicates.",
    Check.DEPENDENCE: "rows that are redrawn one by one, but whose treatments and outcomes are "
    "both correlated. Its size is the factor on the statistic's variance.",
    Check.OVERLAP: "a model that leaves nothing to redraw. Its size is the share of units that "
    "could have had another treatment.",
    Check.DISPERSION: "a check of dispersion, for a treatment unlike its replicates. Its "
    "size is their residual variance "
    "over the observed one.",
    Check.ARM_SIZES: "a sample ratio mismatch. Its size is the number treated over the "
    "number expected.",
    Check.ATTRITION: "missing values that depend on the treatment. Its size is their partial "
    "correlation.",
    Check.CENSORING: "follow-up that depends on the treatment. Its size is the partial "
    "correlation with early censoring.",
    Check.WEIGHTS: "weights that depend on the treatment. Its size is the partial "
    "correlation with their level or their variance.",
    Check.TRENDS: "a test of parallel trends before adoption, from untreated rows only. Its "
    "size is the largest t of any lead, or of a linear trend. Passing it does not prove that "
    "trends would have stayed parallel.",
    Check.JOINT_BALANCE: "an omnibus randomization test of all the covariates. Its size is "
    "their Mahalanobis distance, which is about their number by chance.",
}


@dataclass(frozen=True, repr=False, eq=False)
class AssignmentCheck:
    """The observed treatment, set against what its assignment would draw.

    Examples
    --------
    >>> from frtformula import datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> check = frt("earn ~ prize | age + educ", data, rng=1).check()
    >>> bool(check.tidy()["flagged"].any())
    False
    >>> axes = check.plot()
    """

    _treatment: str  # The first, if there are several.
    _facts: tuple[tuple[str, str], ...]
    _findings: Sequence[tuple[str, float, float, bool]]
    _is_modelled: bool
    _arms: pd.DataFrame | None
    _balance: pd.DataFrame
    _means: pd.DataFrame
    _distribution: pd.DataFrame
    _calibration: pd.DataFrame
    _adoption: pd.DataFrame | None
    _warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<AssignmentCheck: {self.tidy()['flagged'].sum()} flagged>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def tidy(self) -> pd.DataFrame:
        """Tabulate the checks.

        Returns
        -------
        pandas.DataFrame
            Columns `check`, `covariate` (for "balance"), `size`, `pvalue` and
            `flagged`. The summary explains each size.
        """
        rows = [(check, "", *rest) for check, *rest in self._findings]
        # The checks of a trial come last, so that the earlier rows keep their places.
        last = [row for row in rows if row[0] in (*LEVELS, Check.JOINT_BALANCE)]
        rows = [row for row in rows if row not in last] + [
            ("balance", name, row["correlation"], row["pvalue"], flagged)
            for (name, row), flagged in zip(
                self._balance.iterrows(), self._imbalanced(), strict=True
            )
        ]
        table = pd.DataFrame(
            rows + last, columns=["check", "covariate", "size", "pvalue", "flagged"]
        )
        return table.astype({"size": float, "pvalue": float, "flagged": bool})

    def _imbalanced(self) -> np.ndarray:
        return self._balance["pvalue"].to_numpy() * min(len(self._balance), 7) < LEVEL

    def summary(self) -> Summary:
        """Report the checks, the rows in each arm, and the balance of each covariate.

        Returns
        -------
        Summary
        """
        tables, notes = [], []
        if self._findings:
            rows = [
                (check, figure(size), probability(p), "FLAGGED" if failed else "ok")
                for check, size, p, failed in self._findings
            ]
            tables.append(Table(("check", "size", "p-value", "verdict"), rows))
            notes += [
                f"{check.capitalize()}: {_MEANINGS[Check(check)]}"
                for check, *_ in self._findings
            ]
            notes.append(self._rule())
        if self._arms is not None:
            counts = [
                (str(arm), f"{n:,}", f"{lost:,}", f"{lost / n:.1%}", f"{n - lost:,}")
                for arm, n, lost in self._arms.itertuples()
            ]
            header = ("arm", "assigned", "missing", "share", "analysed")
            tables.append(Table(header, counts, caption="Rows in each arm"))
        if self._adoption is not None:
            units = self._adoption["units"]
            cohorts = [(str(date), f"{n:,.0f}") for date, n in units[units > 0].items()]
            tables.append(Table(("first treated", "units"), cohorts, caption="Cohorts"))
        if len(self._balance):
            tables += self._balance_tables()
        else:
            notes.append("To check the balance of covariates, name them after the bar.")
        warnings = [f"Warning: {warning}" for warning in self._warnings]
        title = "Checks of the assignment"
        return Summary(Report(title, self._facts, tables, notes, warnings=warnings))

    def _rule(self) -> str:
        """Say what flags a check."""
        levels = ", ".join(
            f"{LEVELS[Check(check)]:g} for {check}"
            for check, *_ in self._findings
            if check in LEVELS
        )
        rule = f"A check is flagged when its p-value is under {LEVEL}"
        rule += f" ({levels})" if levels else ""
        if not self._is_modelled:
            return f"{rule}. Imbalance that is due to chance leaves the test valid."
        return (
            f"{rule}, or {LEARNER_LEVEL} for a learner's curvature, and its size could "
            "move this statistic's p-value. No check can see a hidden confounder."
        )

    def _balance_tables(self) -> list[Table]:
        lines = [
            (str(name), *(f"{v:.3f}" for v in values), probability(p))
            for name, *values, p in self._balance.itertuples()
        ]
        header = ("covariate", "observed", "2.5%", "97.5%", "p-value")
        caption = (
            "Balance: correlation with the treatment, and its range over replicates"
        )
        tables = [Table(header, lines, caption=caption)]
        if 0 < len(self._means.columns) <= _MOST_ARMS_SHOWN:
            means = [
                (str(name), *map(figure, own))
                for name, *own in self._means.itertuples()
            ]
            tables.insert(
                0, Table(("covariate", *self._means), means, 1, "Means by arm")
            )
        return tables

    def plot(
        self, ax: Axes | Sequence[Axes] | np.ndarray | None = None
    ) -> Axes | Sequence[Axes] | np.ndarray:
        """Draw the treatment against its replicates, the balance, and the calibration.

        The balance needs covariates, and the calibration a fitted discrete treatment.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            The panels are drawn in that order, on as many axes as are given.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Or `ax`, if it was given.
        """
        from .plots.check import plot_check

        return plot_check(
            ax,
            self._treatment,
            self._distribution,
            self._balance,
            self._calibration,
            self._adoption,
        )


def _period(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00").removesuffix(".0")


def _trends(test: Stored) -> list[Finding]:
    """Test the trends before adoption, by Bonferroni's rule if outcomes have their own rows."""
    found: list[Finding] = []
    for study, evaluator, *_ in test._groups:
        if own := adoption_panel(study.frame, evaluator.setting):
            found += filter(None, [pre_trends(own[0], evaluator.setting.fit.unshifted)])
    if not found:
        return []
    worst = min(found, key=lambda finding: finding.pvalue)
    pvalue = min(worst.pvalue * len(found), 1.0)
    return [replace(worst, pvalue=pvalue, failed=pvalue <= LEVELS[Check.TRENDS])]


def run_check(test: Stored, engine: Engine) -> AssignmentCheck:
    """Add the comparisons with replicates to the checks that the test ran."""
    study, evaluator, *_ = test._groups[0]
    if study.frame.rows_each > 1:
        raise FRTError(
            "Paired differences show no arms or covariates to check. Give each member of a "
            "pair its own row, and use Complete(blocks='pair')."
        )
    if test._study.frame.outcomes.has_gaps:  # Balance is judged on all the rows.
        study, evaluator = test._study, test._evaluator
    frame, mechanism, setting = test._study.frame, study.mechanism, evaluator.setting
    facts = {
        "Formula": without_knots(frame.formula),
        "Treatment": frame.treatment,
        "Statistic": test._evaluator.name,
    }
    if len(test._groups) > 1 and test._adaptation and study is not test._study:
        facts["Balance under the model for"] = setting.outcomes[0]
    table, means, joint = balance(setting, frame.formulas.values(), engine)
    is_modelled = bool(mechanism.fits)
    findings = [*test._findings, *([joint] if joint and not is_modelled else [])]
    adoption = None
    if found := adoption_panel(frame, setting):
        panel = found[0]
        index = pd.Index(
            [*map(_period, panel.times.labels), "never"], name=panel.times.name
        )
        adoption = pd.DataFrame({"units": panel.counts.sum(axis=0)}, index)
        findings += _trends(test)
    # Of outcomes that keep their own rows, the one whose losses differ most is counted.
    gapped = [n for f in findings if f.check is Check.ATTRITION for n in f.suspects]
    if gapped:
        facts["Missing rows are counted for"] = gapped[0]
    return AssignmentCheck(
        frame.variables[0].name,
        tuple(facts.items()),
        [(f.check.value, f.size, f.pvalue, f.failed) for f in findings],
        is_modelled,
        None if found else rows_by_arm(frame, *gapped),
        table,
        means,
        distribution(mechanism, frame.variables[0], setting.seed),
        calibration(mechanism.fits),
        adoption,
        test._warnings,
    )

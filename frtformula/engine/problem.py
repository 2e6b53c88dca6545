"""A frame, an assignment and a statistic, joined and checked."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from ..advice import Advice
from ..arguments import counted, listed
from ..assignment.base import Mechanism
from ..errors import FRTError
from ..formula.frame import Frame
from ..linear.covariates import Covariates
from ..linear.span import independent_columns, norms
from ..sampling.replicates import Replicates
from ..sampling.sampler import Listable, Sampler
from ..statistics.base import Evaluator, Setting, Statistic
from ..statistics.regression import Regression
from ..streams import key_from
from .ranges import Engine, Options, start

SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


@dataclass(frozen=True)
class Plan:
    """What the user asked of the test."""

    statistic: Statistic
    alternative: str
    null: float
    n_resamples: int
    seed: int


class Problem:
    """Everything that fixes a test's result.

    Parameters
    ----------
    sampler, subset : optional
        Another sampler than the mechanism's, and the rows that `frame` was cut to.

    Attributes
    ----------
    size : int
        How many replicates to run: fewer than asked if they can all be listed.
    """

    def __init__(
        self,
        frame: Frame,
        mechanism: Mechanism,
        plan: Plan,
        sampler: Sampler | None = None,
        subset: np.ndarray | None = None,
    ) -> None:
        self.mechanism, self.plan, self.key = mechanism, plan, key_from(plan.seed)
        own_x, clusters = mechanism.x, mechanism.clusters
        background = functools.reduce(Covariates.join, mechanism.modelled, own_x)
        if subset is not None:
            is_same, own_x = background is own_x, own_x.take(subset)
            background = own_x if is_same else background.take(subset)
            clusters = clusters and clusters.take(subset)
        self.notes: list[str] = []
        self.alarms: list[Advice] = []
        fit = self._centred_fit(frame, own_x, background, subset is None)
        frame = self.frame
        if plan.alternative != "two-sided":
            self.require_one_term(f"alternative={plan.alternative!r}")
        sampler = sampler or mechanism.sampler
        self.exact, self.size = False, plan.n_resamples
        if isinstance(sampler, Listable) and (listing := sampler.enumerated(self.size)):
            sampler, self.exact, self.size = listing, listing.exact, listing.size
        self.setting = Setting(
            fit=fit,
            outcomes=frame.outcomes,
            variables=frame.variables,
            replicates=Replicates(sampler, frame.w, frame.derived, subset),
            clusters=clusters,
            background=background,
            own_x=own_x,
            sign=SIGNS[plan.alternative],
            seed=plan.seed,
        )
        self.evaluator = self.prepare(self.setting)
        if np.isnan(self.evaluator.observed).any():
            outcome = frame.outcomes[np.isnan(self.evaluator.observed).argmax()]
            raise FRTError(
                f"The statistic ({self.evaluator.name}) is undefined on the observed data, "
                f"for {outcome!r}. A callable must not return NaN there, and a robust one "
                "needs more clusters than terms, and two units or more in each arm."
            )

    def _centred_fit(
        self, frame: Frame, own_x: Covariates, background: Covariates, whole: bool
    ) -> Regression:
        """Adjust for the model's covariates too, or the statistic would not be centred."""
        added = ", ".join(t for t in background.labels if t not in own_x.labels)
        if not added:
            return self._fit(frame, own_x, whole)
        try:
            fit = self._fit(frame, background, whole)
        except FRTError:
            self.notes.clear()
            words = (
                f"The model's covariates ({added}) cannot join the test's: they would "
                "leave nothing to test. So the estimate is not adjusted for them, and "
                "the test may have little power. Name the few that matter after the bar."
            )
            self.alarms.append(Advice("uncentred", words))
            return self._fit(frame, own_x, whole)
        self.notes.insert(0, f"The model's covariates ({added}) join the test's.")
        return fit

    def _fit(self, frame: Frame, x: Covariates, whole: bool) -> Regression:
        self.frame = frame = self._identified(frame, x)
        if self.plan.null:
            self.require_shifts("null=")
        fit = Regression(frame.y, frame.w, x, frame.precision, self.plan.null)
        if not self.plan.null and fit.flat.any() and whole:
            raise FRTError(
                f"The covariates determine the outcome {frame.outcomes[fit.flat.argmax()]!r} "
                "exactly, so there is nothing to test. Leave out the one that copies it."
            )
        return fit

    def _identified(self, frame: Frame, x: Covariates) -> Frame:
        """Drop the treatment's columns that add nothing; refuse if none is left."""
        span, terms = x.span, len(frame.terms)
        if frame.nobs <= span.rank + 1:
            raise _too_few_rows(frame.nobs, span.rank, terms)
        kept = set(span.kept)
        if dropped := [name for j, name in enumerate(x.names) if j not in kept]:
            self.notes.append(
                f"Dropped as constant or collinear: {listed(dropped, 12)}."
            )
        spread = np.maximum(norms(frame.w - frame.w.mean(axis=0)), 1e-300)
        floors = np.clip(
            4 * max(frame.precision, x.precision) * norms(frame.w) / spread, 1e-9, 1e-3
        )
        keep = independent_columns(span.residual(frame.w) / spread, floors)
        if not keep:
            raise FRTError(
                f"The covariates determine the treatment {frame.treatment!r} for every unit "
                "(it is collinear with them, or constant within blocks), so there is "
                "nothing to test. Leave out the covariate or the blocks that fix it."
            )
        if frame.nobs <= span.rank + len(keep):
            raise _too_few_rows(frame.nobs, span.rank, terms)
        if len(keep) == terms:
            return frame
        lost = [name for j, name in enumerate(frame.terms) if j not in keep]
        self.notes.append(
            f"Not tested, being collinear with other terms: {listed(lost, 12)}."
        )
        return frame.with_terms(keep)

    def require_one_term(self, purpose: str) -> None:
        """Refuse what needs a single coefficient."""
        if len(terms := self.frame.terms) > 1:
            raise FRTError(
                f"{purpose} needs a single effect, with one direction, but the treatment "
                f"has {len(terms)} columns ({listed(terms, 3)}). Use the two-sided joint "
                "test and pairwise(), or a treatment of one column."
            )

    def require_shifts(self, purpose: str) -> None:
        """Refuse what needs a constant effect."""
        self.require_one_term(purpose)
        self.plan.statistic._require_shifts(purpose)

    @property
    def replicates(self) -> Replicates:
        """The test's replicates: drawn, or listed."""
        return self.setting.replicates

    def random_replicates(self) -> Replicates:
        """Give replicates that are drawn, even if the test's were listed."""
        if self.replicates.sampler is self.mechanism.sampler:
            return self.replicates
        return Replicates(self.mechanism.sampler, self.frame.w, self.frame.derived)

    def shifted(self, outcomes: list[int], nulls: np.ndarray | float) -> Setting:
        """Give the setting of some outcomes under other constant effects."""
        fit = self.setting.fit.on(self.frame.y[:, outcomes], nulls)
        names = tuple(self.frame.outcomes[k] for k in outcomes)
        return replace(self.setting, fit=fit, outcomes=names)

    def prepare(self, setting: Setting) -> Evaluator:
        """Prepare the test's statistic on another setting."""
        return self.plan.statistic._prepare(setting)

    def engine(self, options: Options) -> AbstractContextManager[Engine]:
        """Start the engine."""
        fit, replicates, evaluator = self.setting.fit, self.replicates, self.evaluator
        rows = replicates.sampler.units if replicates.by_unit else fit.nobs
        cost = 20 + rows * fit.terms * (0.7 + 0.06 * (len(fit.x.names) + len(fit.flat)))
        cost *= 20 if evaluator.slow or replicates.derived else 1
        return start(
            options, cost, evaluator.calls_user or replicates.sampler.calls_user
        )


def _too_few_rows(rows: int, rank: int, terms: int) -> FRTError:
    return FRTError(
        f"There are too few rows: {rows:,}, for {counted(rank, 'coefficient')} of the "
        f"covariates and {terms} of the treatment. Use more rows or fewer terms."
    )

"""A frame, an assignment and a statistic, joined and checked."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..errors import Advice, FRTError
from ..features import of_design, of_formula
from ..linear.covariates import Covariates
from ..sampling.replicates import Replicates
from ..sampling.sampler import Sampler
from ..setting import Setting
from ..statistics.base import Evaluator, Statistic
from ..statistics.nominal import ChiSquared, Stacked
from ..statistics.robust import Robust
from ..streams import key_from
from ..sums.source import SumSource
from ..support import Feature, Features, Support, check_support
from .fitting import Observed, fit_observed, reversed_instrument
from .ranges import Engine, Options, start

SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


@dataclass(frozen=True)
class Plan:
    """What the user asked of the test. `named` says whether they chose the statistic."""

    statistic: Statistic
    alternative: str
    null: float
    n_resamples: int
    seed: int
    named: bool = True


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
        source: SumSource | None = None,
        features: Features | None = None,
        parts: Sequence[Support] = (),
    ) -> None:
        # A nuisance effect is taken off only on average, which makes the spread unequal.
        # An overfitted model of logs widens the replicates, and T_pos grows with log(se).
        widens = (
            mechanism.is_overfitted
            and not plan.named
            and not frame.outcomes.first("nominal")
        )
        if (frame.nuisance and not plan.named) or (
            widens and plan.alternative == "two-sided"
        ):
            plan = replace(plan, statistic=Robust())
        self.mechanism, self.plan, self.key = mechanism, plan, key_from(plan.seed)
        own_x, given, rows = mechanism.x, frame.x, np.flatnonzero(frame.kept)
        clusters, blocks = mechanism.clusters, mechanism.blocks
        background = functools.reduce(Covariates.join, mechanism.modelled, own_x)
        if subset is not None:
            own_x, given, background = (
                x.take(subset) for x in (own_x, given, background)
            )
            clusters, blocks = (g and g.take(subset) for g in (clusters, blocks))
            rows = rows[subset]
        self.alarms: list[Advice] = []
        observed = self._centred_fit(frame, own_x, background, subset is not None)
        self.frame, self.notes = observed.frame, observed.notes
        frame = self.frame
        self.alarms += filter(
            None, [reversed_instrument(observed, SIGNS[plan.alternative])]
        )
        sampler = sampler or mechanism.sampler
        self.exact, self.size = False, plan.n_resamples
        if listing := sampler.enumerated(self.size):
            sampler, self.exact, self.size = listing, listing.exact, listing.size
        tested = frame.outcomes.tested
        self.setting = Setting(
            fit=observed.fit,
            outcomes=tuple(outcome.name for outcome in tested for _ in outcome.columns),
            variables=frame.variables,
            replicates=Replicates(sampler, frame.w, frame.derived, subset),
            source=source or SumSource(),
            clusters=clusters,
            blocks=blocks,
            size=self.size,
            all_covariates=background,
            formula_covariates=given,
            is_modelled=bool(mechanism.fits),
            rows=rows,
            ratios={o.name: o.denominator for o in tested if o.denominator is not None},
            sign=SIGNS[plan.alternative],
            seed=plan.seed,
        )
        self.features = {
            **(features or {}),
            **of_formula(frame),
            **of_design(frame, mechanism, self.setting),
        }
        self.parts = parts
        self.evaluator = self._evaluator()

    def _evaluator(self) -> Evaluator:
        if self.parts:
            self.require()
        outcomes = self.frame.outcomes
        nominal = outcomes.first("nominal")
        evaluator = self._with_nominal() if nominal else self.prepare(self.setting)
        if np.isnan(evaluator.observed).any():
            outcome = outcomes.names[np.isnan(evaluator.observed).argmax()]
            raise FRTError(
                f"The statistic ({evaluator.name}) is undefined on the observed data, "
                f"for {outcome!r}. A callable must not return NaN there, and a robust one "
                "needs more clusters than terms, and two units or more in each arm."
            )
        return evaluator

    def with_statistic(self, statistic: Statistic) -> Problem:
        """Give the same problem, as if the user had named another statistic."""
        other = copy.copy(self)
        other.plan = replace(self.plan, statistic=statistic, named=True)
        other.evaluator = other._evaluator()
        return other

    def _centred_fit(
        self, frame: Frame, own_x: Covariates, background: Covariates, is_part: bool
    ) -> Observed:
        """Adjust for the model's covariates too, or the statistic would not be centred."""
        added = ", ".join(t for t in background.labels if t not in own_x.labels)
        if not added:
            return fit_observed(frame, own_x, self.plan.null, is_part)
        try:
            observed = fit_observed(frame, background, self.plan.null, is_part)
        except FRTError:
            words = (
                f"The model's covariates ({added}) cannot join the test's: they would "
                "leave nothing to test. So the estimate is not adjusted for them, and "
                "the test may have little power. Name the few that matter after the bar."
            )
            self.alarms.append(Advice(words))
            return fit_observed(frame, own_x, self.plan.null, is_part)
        observed.notes.insert(0, f"The model's covariates ({added}) join the test's.")
        return observed

    def _with_nominal(self) -> Evaluator:
        """Test each nominal outcome jointly, and the others as usual."""
        tested = self.frame.outcomes.tested
        places = [[k] for k, outcome in enumerate(tested) if outcome.kind == "nominal"]
        parts: list[Evaluator] = [
            ChiSquared(self.setting.select(tested[k].columns, 0.0)) for (k,) in places
        ]
        if others := [
            k for k, outcome in enumerate(tested) if outcome.kind != "nominal"
        ]:
            parts.append(
                self.prepare(
                    self.setting.select([tested[k].columns[0] for k in others], 0.0)
                )
            )
            places.append(others)
        return Stacked(self.setting, parts, places)

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of what is estimated: the dose received, or the treatment's terms."""
        return (self.frame.received.name,) if self.frame.received else self.frame.terms

    def require(self, *asked: Feature) -> None:
        """Refuse the call, or a method of its result, if that is not supported."""
        found = {**self.features, **dict.fromkeys(asked, ())}
        if Feature.PAIRWISE in asked and Feature.NOT_TWO_ARMS in found:
            found[Feature.PAIRS_AMONG_MANY] = ()
        check_support(found, [*self.parts, self.plan.statistic._support])

    @property
    def replicates(self) -> Replicates:
        """The test's replicates: drawn, or listed."""
        return self.setting.replicates

    def prepare(self, setting: Setting) -> Evaluator:
        """Prepare the test's statistic on another setting."""
        return self.plan.statistic._prepare(setting)

    def engine(self, options: Options) -> AbstractContextManager[Engine]:
        """Start the engine."""
        return start(self.evaluator, options)

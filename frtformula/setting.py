"""The numbers on which an estimator and a statistic are prepared."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .formula.variable import Variable
from .linear.covariates import Covariates
from .linear.groups import Groups
from .linear.regression import Regression
from .sampling.replicates import Replicates
from .sampling.support import Direction, has_two_values
from .streams import key_from
from .sums.projection import Projection
from .sums.source import SumSource


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """The observed fit, and the replicates that it is set against.

    Attributes
    ----------
    fit : Regression
        Of the outcomes, less the effect under the null. `outcomes` names its columns.
    size : int
        How many replicates to run: fewer than were asked for, if they can all be listed.
    formula_covariates : Covariates
        Those after the bar.
    design_covariates : Covariates
        Those, with the design's blocks, periods or probabilities.
    all_covariates : Covariates
        Those, with the terms' expected values and, if the treatment `is_modelled`, the model's
        own covariates.
    rows : ndarray
        The place in the user's data of each row in use.
    ratios : mapping
        The denominator of each linearised ratio.
    survival : mapping
        The times and events of each censored outcome.
    sign : int
        1 for "greater", -1 for "less", and 0 for a two-sided test.
    """

    fit: Regression
    outcomes: tuple[str, ...]
    variables: tuple[Variable, ...]
    replicates: Replicates
    size: int
    source: SumSource
    clusters: Groups | None
    blocks: Groups | None
    times: Groups | None
    formula_covariates: Covariates
    design_covariates: Covariates
    all_covariates: Covariates
    is_modelled: bool
    rows: np.ndarray
    ratios: Mapping[str, np.ndarray]
    survival: Mapping[str, np.ndarray]
    sign: int
    seed: int
    _memory: dict[bytes, np.ndarray] = field(default_factory=dict)

    @property
    def method(self) -> str:
        """The name of the least squares in use."""
        return (
            "WLS" if self.fit.is_weighted and self.replicates.copies is None else "OLS"
        )

    @property
    def exact(self) -> bool:
        """Whether the replicates are every assignment of the design."""
        return self.replicates.sampler.exact

    @cached_property
    def key(self) -> int:
        """The key of the replicates' random numbers."""
        return key_from(self.seed)

    @cached_property
    def unweighted(self) -> Regression:
        """The fit without weights, on which the assignment is checked."""
        if not (fit := self.fit).is_weighted:
            return fit
        return Regression(fit.y, fit.w, fit.x.weighted(None), fit.precision)

    @cached_property
    def varies_in_clusters(self) -> bool:
        """Whether every tested column varies within clusters, as a panel's does."""
        if self.clusters is None or self.replicates.by_unit:
            return False
        return all(self.clusters.varies(column).any() for column in self.fit.w.T)

    def smallest_arm(self) -> int:
        """Count the units in the smaller of two arms. For a dose, give a quarter of them."""
        w, by_unit = self.fit.w[:, 0], self.replicates.unit_totals
        if not has_two_values(w):
            return self.replicates.sampler.units // 4
        arms = (by_unit(1.0 * (w == value)) > 0 for value in (w.min(), w.max()))
        return int(min(map(self.replicates.count, arms)))

    def remembered(
        self, inputs: Sequence[np.ndarray], compute: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Run the call's learner once on the same `inputs`, for all copies of this setting."""
        key = hashlib.blake2b(b"".join(own.tobytes() for own in inputs)).digest()
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def directions(self) -> list[Direction]:
        """List the ways in which a confounder can tilt the assignment."""
        return self.replicates.drawn.sampler.directions(self.variables)

    def projection(self, r: np.ndarray) -> Projection:
        """Prepare the replicates' products with the covariates, and with the columns `r`."""
        return self.source.projection(self.fit, self.replicates, r)

    def select(self, columns: Sequence[int], nulls: Any = None) -> Setting:
        """Keep some columns of Y, under the same constant effects or under other `nulls`."""
        nulls = self.fit.null[list(columns)] if nulls is None else nulls
        names = tuple(self.outcomes[k] for k in columns)
        return replace(self, fit=self.fit.select(columns, nulls), outcomes=names)

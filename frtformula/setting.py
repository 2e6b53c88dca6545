"""The numbers on which an estimator and a statistic are prepared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .formula.variable import Variable
from .linear.covariates import Covariates
from .linear.groups import Groups
from .linear.regression import Regression
from .sampling.replicates import Replicates
from .sums.projection import Projection
from .sums.source import SumSource


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """What a statistic is prepared on.

    `fit` holds the outcomes, less the effect under the null. `background` is all
    covariates of both formulas, and `own_x` those of the test and the design.
    `sign` is 1 for "greater", -1 for "less", and 0 for
    a two-sided test.
    """

    fit: Regression
    outcomes: tuple[str, ...]
    variables: tuple[Variable, ...]
    replicates: Replicates
    source: SumSource
    clusters: Groups | None
    background: Covariates
    own_x: Covariates
    sign: int
    seed: int
    rows: np.ndarray  # The place in the user's data of each row in use.
    blocks: Groups | None
    given: Covariates  # The covariates of the test's formula alone.
    ratios: Mapping[str, np.ndarray]  # The denominator of each linearised ratio.

    @property
    def method(self) -> str:
        """The name of the least squares in use."""
        return "OLS" if self.fit.x.weights is None else "WLS"

    @cached_property
    def varies_in_clusters(self) -> bool:
        """Whether every tested column varies within clusters, as a panel's does."""
        if self.clusters is None or self.replicates.by_unit:
            return False
        return all(self.clusters.varies(column).any() for column in self.fit.w.T)

    def projection(self, r: np.ndarray) -> Projection:
        """Prepare the replicates' products with the covariates, and with the columns `r`."""
        return self.source.projection(self.fit, self.replicates, r)

    def select(self, columns: Sequence[int], nulls: np.ndarray | float) -> Setting:
        """Keep some columns of Y, under other constant effects."""
        names = tuple(self.outcomes[k] for k in columns)
        return replace(self, fit=self.fit.select(columns, nulls), outcomes=names)

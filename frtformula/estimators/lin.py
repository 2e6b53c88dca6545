"""Lin's estimator of an average effect, under a known design."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..arguments import counted
from ..errors import FRTError
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..sampling.batch import Draws
from ..setting import Setting
from .arm_regressions import ArmMeans, ArmRegressions, blocks_of
from .average import AverageEffect, MeansOf
from .population import Estimand

# Units of unequal weight are centred within their block if it has so many.
_FEWEST_TO_CENTRE = 4
_MOST_COVARIATES = 120


class Lin(AverageEffect):
    """Each arm has its own regression, and every replicate is fitted as the data are."""

    name = "Lin's estimator"
    is_for_sample = True

    def __init__(self, setting: Setting, estimand: Estimand) -> None:
        super().__init__(setting, estimand)
        self._x, population = self._covariates(), self.population
        # A covariate costs a degree of freedom as far as it varies between the units.
        self._spent: float = len(self._x)
        if setting.clusters is not None:
            weights, sizes = setting.fit.weights, np.maximum(population.sizes, 1e-300)
            totals = map(setting.replicates.unit_totals, weights * self._x)
            self._spent = sum((own**2 / sizes).sum() for own in totals) / len(weights)
        fewest = population.counts.min()
        if fewest < 2 or fewest - 1.5 <= self._spent:
            unit = "row" if setting.clusters is None else "cluster"
            given = f"{counted(len(self._x), 'covariate')} and " * bool(len(self._x))
            raise FRTError(
                f"An arm has {counted(int(fewest), unit)}, too few to estimate {given}its own "
                "variance, as an average effect needs. Use fewer covariates or arms, or drop "
                "estimand= to test the sharp null."
            )

    @property
    def covariates(self) -> int:
        """The number of columns that each arm's regression has, beside its intercept."""
        return len(self._x)

    @cached_property
    def _centring(self) -> tuple[Groups, np.ndarray | float]:
        """The groups within which rows are centred, and a factor for what is left.

        With the factor, a unit is set against the mean of the others in its block. That has
        a bias of order 1 / n^2 where n units have unequal weights, and none where they are
        equal. Smaller blocks of unequal units are therefore centred together.
        """
        population, single = self.population, Groups.single(len(self.setting.fit.w))
        if (bounds := blocks_of(population)) is None:
            return single, 1.0
        starts, n = bounds[:-1], population.block_sizes(bounds)
        sizes = self.setting.replicates.per_copy(population.sizes)
        total = np.add.reduceat(population.sizes, starts)
        largest = np.maximum.reduceat(sizes, starts)
        is_equal = total >= n * largest * (1 - 1e-12)
        is_own = (is_equal | (n >= _FEWEST_TO_CENTRE)) & (total > largest)
        block = np.repeat(np.arange(len(n)), np.diff(bounds))
        others = np.where(is_own[block], total[block] - sizes, 1)
        factor = np.where(is_own[block], (total * (n - 1) / n)[block] / others, 1)
        labels, codes = np.unique(
            population.by_row(np.where(is_own[block], block, -1)), return_inverse=True
        )
        return Groups("", codes, pd.Index(labels)), population.by_row(factor)

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        (groups, factor), weights = self._centring, self.setting.fit.weights
        means = groups.sums((columns * weights).T).T / groups.sums(weights)
        out = columns - groups.expand(means.T).T
        return out if groups.count == 1 else out * factor

    def _covariates(self) -> np.ndarray:
        """Give ``[covariate, row]``: centred, uncorrelated, and of variance 1."""
        x, fit = self.setting.formula_covariates, self.setting.fit
        if (bounds := blocks_of(self.population)) is not None:
            unit = self.setting.replicates.unit_of_row
            block = np.searchsorted(bounds, unit, "right")
            for factor in x.absorbed:  # The design's blocks already stand for it.
                if not np.diff(factor.codes[order := np.argsort(block)])[
                    np.diff(block[order]) == 0
                ].any():
                    x = x.without(factor)
        if len(x.names) + sum(f.count for f in x.absorbed) > _MOST_COVARIATES:
            raise FRTError(
                f"estimand= fits every covariate in each arm of each replicate, and takes up "
                f"to {_MOST_COVARIATES} columns. If the treatment was assigned within a large "
                "factor, name it in Complete(blocks=...), and otherwise leave it out."
            )
        x = x.dense()
        if not x.names:
            return np.empty((0, len(fit.w)))
        centred = self._centred(x.matrix.T)
        centred[centred.std(axis=1) <= 1e-9 * x.matrix.std(axis=0)] = 0
        own = Covariates(centred.T, x.names, x.terms, x.groups, x.precision)
        span = own.weighted(fit.x.weights).span
        return span.scaled(span.basis, -1).T * np.sqrt(len(fit.w))

    def _means(self, effects: np.ndarray) -> MeansOf:
        population, columns = self.population, self._less(effects, self.columns)
        weights = population.by_row(population.target) * self.setting.fit.weights
        level = (columns @ weights / weights.sum())[:, None]
        centred = self._centred(columns)
        # What is left of a column that the effect, or the blocks, determine is rounding.
        centred[np.ptp(centred, axis=1) <= 1e-14 * np.abs(self.columns).max(axis=1)] = 0
        regressions = ArmRegressions(
            population, self._x, centred, self.pairs, self._spent
        )
        return with_level(regressions, level if self.setting.ratios else None)

    @cached_property
    def population_std_errors(self) -> np.ndarray:
        """The errors if the units, and so their covariates, were sampled from a population."""
        arms, (first, second) = self.at_estimates(None), self.pairs.T
        shares = self.population.members / self.population.members.sum()
        centred = shares * (self._x - (self._x @ shares)[:, None])
        totals = np.array([*map(self.setting.replicates.unit_totals, centred)])
        slopes = arms.slopes[..., 0]
        more = np.einsum(
            "aik,ij,bjk->abk",
            slopes[..., first],
            self.setting.replicates.per_copy(totals) @ totals.T,
            slopes[..., second],
        )
        return self.std_errors_of(
            arms._replace(covariances=arms.covariances + more[..., None])
        )


def with_level(regressions: ArmRegressions, level: np.ndarray | None) -> MeansOf:
    """Put back the `level` of centred columns. It matters to a ratio, and not to a contrast."""
    if level is None:
        return regressions

    def means_of(draws: Draws | None) -> ArmMeans:
        arms = regressions(draws)
        return arms._replace(means=arms.means + level)

    return means_of

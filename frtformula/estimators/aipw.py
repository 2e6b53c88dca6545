"""Augmented inverse-probability weighting, under a fitted model of the treatment."""

from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FRTError
from ..learners import cross_fit
from ..linear.span import Span, WeightedLeastSquares
from ..sampling.batch import Draws
from ..setting import Setting
from ..streams import Purpose, key_from
from .arm_regressions import ArmMeans, ArmRegressions
from .average import AverageEffect, MeansOf
from .lin import with_level
from .pooled_slopes import PooledRegression
from .population import Estimand


class Augmented(AverageEffect):
    """The mean of an arm's predictions, plus the weighted mean of its residuals.

    The predictions come from weighted least squares in the arm, or from a `learner`. They
    are made once. Under the null hypothesis the arms share one model of the outcome, so each
    replicate weights the residuals of the pooled model.
    """

    name = "augmented inverse-probability weighting"
    is_for_sample = False

    def __init__(self, setting: Setting, estimand: Estimand, learner: Any) -> None:
        super().__init__(setting, estimand)
        self.learner = learner
        if self.population.counts.min() < 2:
            raise FRTError(
                "An arm has one unit that could have had the others, too few to estimate its "
                "variance. Use fewer covariates, or drop estimand= to test the sharp null."
            )

    def _learnt(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Predict one column for all rows from some, out of sample."""
        if not np.ptp(values[rows]):
            return np.full(len(values), values[rows][0])
        x, clusters = self.setting.all_covariates, self.setting.clusters
        seed = key_from(self.setting.seed, Purpose.OUTCOME_LEARNER)
        if clusters is not None:  # A cluster must not help to predict itself.
            values, rows = clusters.means(values), rows[clusters.firsts()]
        predicted = self.setting.remembered(
            (values, rows),
            lambda: cross_fit(
                self.learner, x.by_cluster(clusters), values, seed, train=rows
            ),
        )
        return predicted if clusters is None else predicted[clusters.codes]

    @cached_property
    def _predictions(self) -> np.ndarray:
        """The learner's: ``[column, arm, row]``."""
        arms = self.population.arms
        return np.array(
            [
                [self._learnt(values, arms.of_row == arm) for arm in range(arms.count)]
                for values in self.columns
            ]
        )

    def _in_arm(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        """Give one arm's means, and each unit's influence on them: ``[column, unit]``."""
        population, columns, setting = self.population, self.columns, self.setting
        members = population.members / population.members.sum()
        weights = population.by_row(population.weights[arm]) * setting.fit.weights
        weights *= population.arms.of_row == arm
        weights /= weights.sum()
        leverage = population.by_row(setting.replicates.unit_totals(weights))
        in_mean = weights  # The weight of each row's outcome in the arm's mean.
        # The influence that comes through pooled slopes.
        borrowed = np.zeros(columns.shape)
        if np.allclose(weights, members, 1e-9, 0):  # The treated stand for themselves.
            predicted = np.zeros(columns.shape)
        elif self.learner is not None:
            predicted = self._predictions[:, arm]
        else:
            span = setting.all_covariates.weighted(None).span
            fit = WeightedLeastSquares(span, weights)
            centred = columns - (columns @ weights)[:, None]
            in_mean, pooled = weights * fit.solve(members), np.zeros(columns.shape)
            if fit.rank < span.rank:
                pooled, borrowed = self._from_pooled(span, members - in_mean)
            predicted = pooled + [fit.solve(weights * y) for y in centred - pooled]
            leverage = fit.leverages(setting.clusters)
        # A heavy weight pulls the fit to its row. This is the jackknife's factor for that,
        # less what it would add to a row of average leverage.
        leverage = leverage.clip(max=0.95)
        inflation = np.sqrt(1 - leverage[weights > 0].mean()) / (1 - leverage)
        predicted = predicted + ((columns - predicted) @ weights)[:, None]
        means, residuals = predicted @ members, columns - predicted
        rows = members * (predicted - means[:, None]) + in_mean * inflation * residuals
        rows += borrowed
        return means, np.array([*map(setting.replicates.unit_totals, rows)])

    def _from_pooled(
        self, span: Span, unmatched: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the pooled predictions, for the slopes that an arm cannot estimate.

        Also give each row's influence on their sum over what the arm leaves `unmatched`.
        """
        population, arm = self.population, self.population.arms.of_row
        weights = population.weights[arm, self.setting.replicates.unit_of_row]
        weights = weights * self.setting.fit.weights
        regression = PooledRegression(span, weights / weights.sum(), arm)
        predicted = np.array([*map(regression.predict, self.columns)])
        residuals = self.columns - predicted
        for values in residuals:
            values -= (np.bincount(arm, weights * values) / np.bincount(arm, weights))[
                arm
            ]
        return predicted, regression.outcome_weights(unmatched) * residuals

    @cached_property
    def _on_data(self) -> tuple[np.ndarray, np.ndarray]:
        """The means ``[column, arm]``, and the influences ``[column, arm, unit]``."""
        arms = map(self._in_arm, range(self.population.arms.count))
        means, influences = (np.stack(own, axis=1) for own in zip(*arms, strict=True))
        return means, influences

    @cached_property
    def _pooled_residuals(self) -> np.ndarray:
        if self.learner is None:
            span = self.setting.all_covariates.weighted(self.setting.fit.x.weights).span
            return span.scaled(span.residual(self.columns.T), -1).T
        p = self.population.by_row(self.population.probabilities)
        return self.columns - (self._predictions * p).sum(axis=1)

    def _weighted_means(self, effects: np.ndarray) -> MeansOf:
        """Prepare the arms' weighted means of the pooled residuals."""
        residuals = self._less(effects, self._pooled_residuals)
        level = self._less(effects, self.columns.mean(axis=1, keepdims=True))
        return with_level(
            ArmRegressions(self.population, residuals[:0], residuals, self.pairs),
            level if self.setting.ratios else None,
        )

    def as_replicate(self) -> ArmMeans:
        null = np.broadcast_to(self.setting.fit.null, self._doses.shape)
        return self._weighted_means(null)(None)

    def _means(self, effects: np.ndarray) -> MeansOf:
        replicates = self._weighted_means(effects)

        def means_of(draws: Draws | None) -> ArmMeans:
            if draws is not None:
                return replicates(draws)
            means, influences = (self._less(effects, own) for own in self._on_data)
            products = [influences[i] @ influences[j].T for i, j in self.pairs]
            covariances = np.stack(products, axis=-1)[..., None]
            return ArmMeans(means.T[..., None], covariances, np.empty(0))

        return means_of

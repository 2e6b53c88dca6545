"""The product of the treatment's residual and a learner's residual of the outcome."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..estimators.base import Estimator
from ..estimators.few_units import with_few_units
from ..kernels.lanes import LANES
from ..learners import Learner, check_learner, cross_fit
from ..linear.groups import Groups
from ..linear.span import norms
from ..sampling.batch import Draws
from ..sampling.expected import by_probabilities
from ..sampling.replicates import Tiles, expected_columns
from ..setting import Setting
from ..streams import Purpose, key_from
from ..sums.fits import flatten
from ..sums.row_projection import mix
from ..sums.sandwich import Meat
from ..support import LINEAR, Feature
from .base import Evaluator, Statistic
from .polynomials import Polynomial
from .studentised import Studentised

# So many standard errors from the null value, no interval at a usual level comes near it.
_FAR = 8
_FEWEST_BLOCKS, _LARGEST_BLOCK = 10, 8


@dataclass(frozen=True)
class Residual(Statistic):
    """The studentised product of the treatment's and the outcome's residuals.

    The treatment's residual is taken from its mean under the assignment, and the
    outcome's from an out-of-sample prediction on the covariates of both formulas.
    The bias is then a product of two errors, and is small if either model is good.

    Parameters
    ----------
    learner : "forest" or scikit-learn regressor, default "forest"
        Predicts the outcome.

    Examples
    --------
    >>> from sklearn.linear_model import RidgeCV
    >>> from frtformula import Residual, datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> statistic = Residual(learner=RidgeCV())
    >>> frt("earn ~ prize | age + educ", data, statistic=statistic, rng=1).pvalue < 0.05
    True
    """

    learner: Learner = "forest"
    _supports = LINEAR - {Feature.NUISANCE, Feature.WEIGHTS} | {Feature.ESTIMAND}

    def __post_init__(self) -> None:
        check_learner(self.learner)

    def _prepare(self, setting: Setting) -> Evaluator:
        kind = _OneTerm if setting.fit.terms == 1 else _Product
        return kind(setting, self.learner)


def learnt_residuals(
    learner: Any, setting: Setting, y: np.ndarray | None = None
) -> np.ndarray:
    """Give the centred residuals of the outcomes, or of `y`, predicted out of sample."""
    features, y = setting.all_covariates, setting.fit.y if y is None else y
    seed = key_from(setting.seed, Purpose.OUTCOME_LEARNER)
    clusters = _held_out_together(setting)
    # A learner never sees the cluster that it predicts, so it cannot learn effects within it.
    factors = (
        *features.absorbed,
        *features.factors.values(),
        *filter(None, [setting.blocks]),
    )
    nested = [f for f in factors if clusters and not f.varies(clusters.codes).any()]
    effects = max(nested, key=lambda f: f.count, default=Groups.single(len(y)))

    def centred(values: np.ndarray) -> np.ndarray:
        return values - effects.expand(effects.means(values))

    y = centred(y) + y.mean(axis=0) if nested else y
    predicted = [cross_fit(learner, features, v, seed, clusters=clusters) for v in y.T]
    return centred(y - np.transpose(predicted))


def _held_out_together(setting: Setting) -> Groups | None:
    """Give the clusters, or small blocks, in which partners would predict each other."""
    blocks, clusters = setting.blocks, setting.clusters
    units = clusters.count if clusters else len(setting.fit.w)
    if blocks and blocks.count >= max(_FEWEST_BLOCKS, units / _LARGEST_BLOCK):
        return blocks
    return clusters


class _Product(Studentised):
    name = "residual product"
    tests_estimate = False

    def __init__(self, setting: Setting, learner: Any) -> None:
        super().__init__(setting)
        fit, self._learner = setting.fit, learner
        residuals = learnt_residuals(learner, setting)
        self.residuals = residuals / np.where(fit.flat, np.inf, fit.y_norm)
        self._meat = Meat(setting.replicates, setting.clusters, self.residuals)
        self._units = (
            fit.nobs if self._meat.last is None else int(self._meat.last.sum())
        )
        if (mean := by_probabilities(setting.replicates)) is None:
            mean = expected_columns(setting.replicates, 2048)
        self._centre = mean[self._meat.rows].T[:, None, :, None]
        self._w = (fit.w - mean) @ fit.inverse
        self.tie(self.studentise(*self._observed(self.residuals)), 1.0)

    def _centred(
        self, total: np.ndarray, meat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centred = meat - total[:, None] * total / self._units
        return total, np.maximum(centred, 0) if len(total) == 1 else centred

    def _observed(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the totals of the products with some `residuals`, and their covariances."""
        meat = self.setting.source.meat(self._w, residuals, self.setting.clusters)
        return self._centred(self._w.T @ residuals, meat)

    def _drawn(self, meat: Meat, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Do the same on replicates, for the residuals that `meat` holds."""

        def tiles(batch: Tiles, total: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            for start, tile in batch.rows():
                rows = slice(start, start + tile.shape[2])
                out = mix(self.setting.fit.inverse, tile - self._centre[:, :, rows])
                total += (meat.outcomes[:, rows] @ out).transpose(0, 2, 1, 3)
                yield start, out

        parts = []
        for batch in self.setting.replicates.batches(draws):
            shape = self.setting.fit.terms, len(meat.outcomes), batch.groups, LANES
            total = np.zeros(shape)
            parts.append(
                (total, meat(tiles(batch, total), np.zeros(shape), draws.work))
            )
        joined = (np.concatenate(own, axis=-2) for own in zip(*parts, strict=True))
        return self._centred(*(flatten(own, draws.size) for own in joined))

    def scores(self, draws: Draws) -> np.ndarray:
        return self.studentise(*self._drawn(self._meat, draws))


class _OneTerm(_Product, Polynomial):
    """The learner predicts the dose too, and an effect then shifts the residuals."""

    keeps_polynomials = False

    @cached_property
    def _doses(self) -> np.ndarray:
        """The learner's residuals of each outcome's dose."""
        fit = self.setting.fit
        distinct = {id(own): fit.w if own is None else own for own in fit.doses}
        learnt = {
            k: learnt_residuals(self._learner, self.setting, v)
            for k, v in distinct.items()
        }
        return np.hstack([learnt[id(own)] for own in fit.doses])

    @cached_property
    def _ratio(self) -> np.ndarray:
        """The doses' size over the outcomes'. Divided by it, they do not cancel in sums."""
        return np.maximum(norms(self._doses) / self.setting.fit.y_norm, 1e-300)[:, None]

    @cached_property
    def _columns(self) -> np.ndarray:
        """The residuals of the outcomes, of their doses, and of the sums of the two."""
        doses = self._doses / self.setting.fit.y_norm / self._ratio.T
        return np.hstack([self.residuals, doses, self.residuals + doses])

    def _polynomials(self, total: np.ndarray, meat: np.ndarray) -> np.ndarray:
        count, ratio = len(self.low), self._ratio
        y, dose, _, yy, dd, both = np.reshape([total[0], meat[0, 0]], (6, count, -1))
        return np.array(
            [y, dose * ratio, yy, (both - yy - dd) / 2 * ratio, dd * ratio**2]
        )

    @cached_property
    def observed_polynomials(self) -> np.ndarray:  # type: ignore[override]
        """Those of the data, for which the learner has to predict the doses."""
        return self._polynomials(*self._observed(self._columns))

    def with_polynomials(self) -> Callable[[Draws], tuple[np.ndarray, np.ndarray]]:
        meat = Meat(self.setting.replicates, self.setting.clusters, self._columns)

        def on_replicates(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
            polynomials = self._polynomials(*self._drawn(meat, draws))
            return self.score(polynomials), polynomials

        return on_replicates

    def for_interval(self, statistic: Statistic) -> Polynomial:
        return Polynomial.for_interval(self._near_the_estimate, statistic)

    @cached_property
    def _near_the_estimate(self) -> "_OneTerm":
        """Learn the outcome again at the estimate, if that is far from the null hypothesis.

        A shift multiplies the errors in the dose's prediction, so it must be small. Near the
        null, the test's own residuals serve, and the interval then agrees with its p-value.
        """
        first = _PartialledOut(self.setting, self)
        is_far = np.abs(first.excess[0]) > _FAR * first.std_errors[0]
        if not is_far.any():
            return self
        nulls = np.where(is_far, first.estimates[0], self.setting.fit.null)
        again = _OneTerm(self.setting.select(range(len(nulls)), nulls), self._learner)
        # It needs neither the doses' learner again, nor another such step.
        again._doses, again._near_the_estimate = self._doses, again
        return again

    @cached_property
    def own_estimator(self) -> Estimator:
        if self.setting.survival:
            return self.estimator
        return _PartialledOut(self.setting, self._near_the_estimate)


class _PartialledOut(Estimator):
    """The effect at which the product is zero, as in Chernozhukov et al. (2018)."""

    name = "double machine learning"
    estimand = "a constant effect"

    def __init__(self, setting: Setting, product: _OneTerm) -> None:
        super().__init__(setting)
        y, dose, *self._variances = product.observed_polynomials[:, None, :, 0]
        self._dose = np.where(dose == 0, np.nan, dose)
        self._shift = y / self._dose
        self._product = product
        self._start = product.setting.fit.null - setting.fit.null

    @property
    def excess(self) -> np.ndarray:
        return self._start + self._shift

    @property
    def std_errors(self) -> np.ndarray:
        (yy, cross, dd), s = self._variances, self._shift
        errors = np.sqrt((yy - 2 * s * cross + s**2 * dd).clip(0)) / np.abs(self._dose)
        product, w = self._product, self._product._w[:, 0]
        for k in np.flatnonzero(np.isfinite(errors[0])):
            dose = product._doses[:, k]
            left = (
                product.residuals[:, k] * product.setting.fit.y_norm[k] - s[0, k] * dose
            )
            errors[0, k] = with_few_units(
                errors[0, k], w / (w @ dose), left, self.setting
            )
        return errors

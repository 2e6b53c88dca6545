"""Inverse-probability weighting, with the weights rebuilt for each replicate."""

from dataclasses import replace

import numpy as np

from ..errors import FRTError
from ..linear.covariates import Covariates
from ..linear.memory import require_room
from ..linear.regression import Regression
from ..sampling.replicates import expected_columns
from ..setting import Setting
from ..sums.fits import whiten
from ..support import BASIC, Feature, Hint
from .base import Estimator
from .choose import least_squares
from .from_sums import SumsEstimator


def propensity_scores(setting: Setting) -> np.ndarray | None:
    """Give each row's probability of the higher of two values, if that is known."""
    replicates, w = setting.replicates, setting.fit.w
    if not replicates.draws_two_values(w):
        return None
    # Under a balance rule, or a function of the user's, it is found by simulation.
    propensity = (expected_columns(replicates, 20_000)[:, 0] - w.min()) / np.ptp(w)
    return np.where(
        np.minimum(propensity, 1 - propensity) < 1e-12, np.round(propensity), propensity
    )


def inverse_weights(setting: Setting, propensity: np.ndarray) -> np.ndarray:
    """Give each row's weight ``[if untreated, if treated]``; 0 if it has only one arm."""
    both = (propensity > 0) & (propensity < 1)
    return np.where(
        both, setting.fit.weights / np.where(both, [1 - propensity, propensity], 1), 0.0
    )


def _adjusted_for(setting: Setting) -> Covariates:
    """Leave out what the design adds to the covariates, since the weights balance it."""
    return setting.all_covariates if setting.is_modelled else setting.formula_covariates


def weighted_least_squares(setting: Setting, weights: np.ndarray) -> Estimator:
    """Fit the observed data, on the rows that have one of these inverse weights."""
    fit = setting.fit
    own = np.where(fit.w[:, 0] == fit.w.max(), weights[1], weights[0])
    rows = np.flatnonzero(own)
    x = _adjusted_for(setting).take(rows).weighted(own[rows] / own[rows].mean())
    doses = [dose if dose is None else dose[rows] for dose in fit.doses]
    y, w = fit.unshifted[rows], fit.w[rows]
    fit = Regression(y, w, x, fit.precision, fit.null, doses=doses)
    clusters, times = (g and g.take(rows) for g in (setting.clusters, setting.times))
    on_rows = replace(setting, fit=fit, clusters=clusters, times=times)
    return least_squares(on_rows, robust=True)


class InverseProbability(SumsEstimator):
    """The weighted coefficient of ri2. Its standard error is the sandwich's, on the data."""

    name = "inverse-probability weighting"
    estimand = "the average effect on the units that could be in either arm"
    supports = BASIC | {Feature.COVARIATES, Feature.CLUSTERS, Feature.WEIGHTS}
    supports |= {Feature.BLOCKS, Feature.RECEIVED, Feature.SURVIVAL}
    hints = dict.fromkeys(
        [Feature.DOSE, Feature.SEVERAL_TERMS, Feature.HISTORIES, Feature.ROW_TERMS],
        Hint(
            "it needs one treatment with two values, which a unit has in all its rows"
        ),
    )

    def __init__(self, setting: Setting) -> None:
        if (propensity := propensity_scores(setting)) is None:
            raise FRTError(
                "statistic='ipw' needs a treatment with two values, and the assignment draws "
                "others. Use the default statistic, or a model such as Probit."
            )
        self._weights = inverse_weights(setting, propensity)
        if not self._weights.any():
            raise FRTError(
                "No unit can be in both arms, so statistic='ipw' has no weights. Check the "
                "design's probabilities or blocks."
            )
        self.left_out = int((self._weights[0] == 0).sum())
        self._on_data = weighted_least_squares(setting, self._weights)
        if setting.fit.dose_residuals:
            self.estimand = self._on_data.estimand
        super().__init__(setting)

    @property
    def excess(self) -> np.ndarray:
        return self._on_data.excess

    @property
    def std_errors(self) -> np.ndarray:
        return self._on_data.std_errors

    def columns(self, y: np.ndarray) -> list[np.ndarray]:
        """Give what being treated adds to each sum of the normal equations."""
        fit, (untreated, treated) = self.setting.fit, self._weights
        span = _adjusted_for(self.setting).weighted(None).dense().span
        z = np.column_stack([np.full(fit.nobs, fit.nobs**-0.5), span.basis])
        y, size = span.residual(fit.y), z.shape[1]
        require_room(fit.nobs, size * (size // 2 + 2 + y.shape[1]), "statistic='ipw'")
        left, right = np.tril_indices(size)
        products = np.hstack([z[:, left] * z[:, right], *(z * v[:, None] for v in y.T)])
        self._untreated = (untreated @ products)[:, None]
        increments = (treated - untreated)[:, None] * products
        treated = treated[:, None]
        return [increments, treated * (z * fit.nobs**0.5), treated * y]

    def from_sums(self, *sums: np.ndarray) -> tuple[np.ndarray, None]:
        (increments, zw, wy), fit = (by_arm[1] for by_arm in sums), self.setting.fit
        size, count = zw.shape
        pairs = np.tril_indices(size)
        zz, zy = np.split(increments + self._untreated, [len(pairs[0])])
        cross = np.zeros((size + 1, size + 1, count))
        cross[pairs] = zz
        cross[size] = np.vstack([zw / fit.nobs**0.5, zw[0]])
        inner = np.concatenate([zy.reshape(-1, size, count).swapaxes(0, 1), wy[None]])
        floor = 1e-9 * np.einsum("jjb->jb", cross) + 1e-12 * self._untreated[0]
        # A covariate can vary only among the rows that have no weight. It is then dropped.
        z, factor = whiten(cross, inner, floor, drops=True)
        pivot = np.where(np.isinf(factor[-1, -1]), np.nan, factor[-1, -1])
        return z[-1] / pivot / np.ptp(fit.w), None

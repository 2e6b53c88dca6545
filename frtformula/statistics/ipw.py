"""The coefficient under inverse-probability weights, rebuilt for each replicate."""

import numpy as np

from ..errors import FRTError
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.memory import require_room
from ..linear.regression import Regression
from ..sampling.replicates import Draws
from ..sums.fits import whiten
from ..sums.projection import Projection
from .base import Evaluator, Setting, Statistic, require_plain
from .linear import directed
from .residual import expected_columns
from .sandwich import sandwich_errors


def chance_of_treatment(setting: Setting) -> np.ndarray | None:
    """Give each row's probability of the higher of two values, if that is known."""
    replicates, w = setting.replicates, setting.fit.w
    sampler, is_binary = replicates.sampler, ((w == w.min()) | (w == w.max())).all()
    if w.shape[1] > 1 or not replicates.by_unit or not is_binary:
        return None
    if (
        sampler.support is None
        and not np.isin(sampler.draw(0, 0, 1), np.unique(w)).all()
    ):
        return None
    # Under a balance rule, or a function of the user's, it is found by simulation.
    chance = (expected_columns(replicates, 20_000)[:, 0] - w.min()) / np.ptp(w)
    return np.where(np.minimum(chance, 1 - chance) < 1e-12, np.round(chance), chance)


def inverse_weights(setting: Setting, chance: np.ndarray) -> np.ndarray:
    """Give each row's weight ``[if untreated, if treated]``; 0 if it has only one arm."""
    both = (chance > 0) & (chance < 1)
    own = 1.0 if setting.fit.x.weights is None else setting.fit.x.weights
    return np.where(both, own / np.where(both, [1 - chance, chance], 1), 0.0)


def weighted_fit(
    setting: Setting, weights: np.ndarray
) -> tuple[Regression, np.ndarray]:
    """Fit the observed data, on the rows that have a weight; give those rows too."""
    fit = setting.fit
    own = np.where(fit.w[:, 0] == fit.w.max(), weights[1], weights[0])
    rows = np.flatnonzero(own)
    x = setting.given.take(rows).weighted(own[rows] / own[rows].mean())
    doses = [dose if dose is None else dose[rows] for dose in fit.doses]
    y, w = fit.unshifted[rows], fit.w[rows]
    return Regression(y, w, x, fit.precision, fit.null, doses=doses), rows


class InverseProbability(Statistic):
    """``statistic="ipw"``: the weighted coefficient of ri2."""

    def _prepare(self, setting: Setting) -> Evaluator:
        require_plain(setting, "statistic='ipw'", weights=True)
        if setting.ratios:
            raise FRTError(
                "statistic='ipw' would weight a ratio's two sums apart from its "
                "linearisation. Use the default statistic, or test each sum on its own."
            )
        if (chance := chance_of_treatment(setting)) is None:
            raise FRTError(
                "statistic='ipw' needs one treatment with two values, which a unit has in "
                "all its rows. Use the default statistic, or keep two arms' rows."
            )
        return _Weighted(setting, inverse_weights(setting, chance))


class _Weighted(Evaluator):
    """Every sum of weighted least squares is linear in the indicator of treatment."""

    name = "IPW coefficient"
    spread_limit = 0.2

    def __init__(self, setting: Setting, weights: np.ndarray) -> None:
        super().__init__(setting)
        fit = setting.fit
        if not weights.any():
            raise FRTError(
                "No unit can be in both arms, so statistic='ipw' has no weights."
            )
        observed, rows = weighted_fit(setting, weights)
        self.estimates = observed.estimates
        self.errors = sandwich_errors(
            observed, setting.clusters and setting.clusters.take(rows)
        )
        # With the weights balancing the blocks, only the formula's covariates are needed.
        span = setting.given.weighted(None).dense().span
        z = np.column_stack([np.full(fit.nobs, fit.nobs**-0.5), span.basis])
        y = span.residual(fit.y)
        self._size = size = z.shape[1]
        self._pairs = np.tril_indices(size)
        require_room(fit.nobs, size * (size // 2 + 2 + y.shape[1]), "statistic='ipw'")
        products = np.hstack(
            [
                z[:, self._pairs[0]] * z[:, self._pairs[1]],
                *(z * v[:, None] for v in y.T),
            ]
        )
        # Columns whose sum over the treated is added to each sum with nobody treated.
        own = weights[1][:, None] * np.column_stack([z * fit.nobs**0.5, y])
        columns = np.hstack([(weights[1] - weights[0])[:, None] * products, own])
        self._base = np.append(weights[0] @ products, np.zeros(own.shape[1]))
        self._sums = _TreatedSums(setting, columns)
        treated = fit.w[:, 0] == fit.w.max()
        value = self._finish((treated @ columns)[:, None])[:, 0]
        self.tie_within(value, (1e-9 + fit.delta) * fit.y_norm * fit.inverse[0, 0])

    def _finish(self, sums: np.ndarray) -> np.ndarray:
        fit, size, count = self.setting.fit, self._size, sums.shape[1]
        outcomes, cut = len(fit.flat), len(self._pairs[0])
        zz, zy, zw, wy = np.split(
            sums + self._base[:, None], np.cumsum([cut, size * outcomes, size])
        )
        cross = np.zeros((size + 1, size + 1, count))
        cross[self._pairs], cross[size, :size], cross[size, size] = (
            zz,
            zw / fit.nobs**0.5,
            zw[0],
        )
        inner = np.concatenate(
            [zy.reshape(outcomes, size, count).swapaxes(0, 1), wy[None]]
        )
        z, factor = whiten(
            cross, inner, 1e-9 * np.einsum("jjb->jb", cross) + 1e-12 * self._base[0]
        )
        return directed(z[-1] / factor[-1, -1] / np.ptp(fit.w), self.setting.sign)

    def scores(self, draws: Draws) -> np.ndarray:
        return self._finish(self._sums(draws))


class _TreatedSums:
    """Adds up any columns over the treated rows of each replicate."""

    def __init__(self, setting: Setting, columns: np.ndarray) -> None:
        w, nothing = setting.fit.w, Covariates.of_groups(Groups.single(len(columns)))
        self._projection = Projection(
            Regression(w, w, nothing, 0.0), setting.replicates, columns
        )
        # The projection takes the observed mean off, and scales.
        self._offset = (w.mean() - w.min()) / np.ptp(w) * columns.sum(axis=0)[:, None]
        self._unit = self._projection.standard[0, 0] * np.ptp(w)

    def __call__(self, draws: Draws) -> np.ndarray:
        return self._projection.moments(draws).inner[0] / self._unit + self._offset

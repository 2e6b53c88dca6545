"""Signs that an interval for a constant effect would miss the average effect."""

from typing import NamedTuple

import numpy as np

from ..estimators.choose import least_squares
from ..estimators.population import Population
from ..kernels.workspace import Workspace
from ..sampling.batch import Draws
from ..setting import Setting
from ..streams import Purpose, key_from
from .finding import two_sided

# A variance that is too small by this factor makes a 95% interval cover 91% of the time.
_MATERIAL = 1.3
_LEVEL, _MOST_OUTCOMES = 0.015, 10


class Discrepancy(NamedTuple):
    """An outcome's place, and a figure that says how far off its analysis is."""

    outcome: int
    size: float


def understated_variance(setting: Setting) -> Discrepancy | None:
    """Find an outcome whose estimate varies much more than its replicates' do.

    With u a unit's treatment less its mean, and e its residual, the first variance goes with
    the sum of u^2 e^2. The second has the same sum under a redrawn u. If the effect is
    constant, the observed sum is one more draw of that, which gives a p-value.
    """
    fit, replicates = setting.fit, setting.replicates.drawn
    plain, by_unit = least_squares(setting), replicates.unit_totals
    outcomes = range(min(len(fit.flat), _MOST_OUTCOMES))
    squares = (
        np.array([by_unit(fit.x.span.scaled(plain.residuals(k))) for k in outcomes])
        ** 2
    )
    rows = np.maximum(by_unit(np.ones(len(fit.w))), 1)
    mean = by_unit(fit.fitted_w[:, 0]) / rows
    u = (by_unit(fit.w[:, 0]) / rows - mean) ** 2
    observed = squares @ u
    if not (observed > 0.9 * _MATERIAL * u.mean() * squares.sum(axis=1)).any():
        return None
    size = 992 if len(u) <= 20_000 else 208
    drawn = np.zeros((size // 16, len(squares), 16))
    draws = Draws(
        key_from(setting.seed, Purpose.DISPERSION_CHECK), 0, size, Workspace()
    )
    for batch in replicates.batches(draws):
        for start, (tile,) in batch.units():
            units = slice(start, start + tile.shape[1])
            own = np.nan_to_num(tile - mean[units, None], posinf=0, neginf=0) ** 2
            drawn[batch.offset :][: batch.groups] += squares[:, units] @ own
    pvalues = ((drawn >= observed[:, None]).sum(axis=(0, 2)) + 1) / (size + 1)
    ratios = observed / (drawn.mean(axis=(0, 2)) + 1e-300)
    ratios[pvalues > max(_LEVEL / len(squares), 1.5 / size)] = 0
    k = int(ratios.argmax())
    return Discrepancy(k, ratios[k]) if ratios[k] > _MATERIAL else None


def unequal_weighting(population: Population) -> int | None:
    """Find an outcome whose average effect is far from what least squares averages.

    The gap is the contrast of the residuals under inverse-probability weights.
    """
    setting, weights = population.setting, population.observed_weights
    if np.ptp(population.probabilities[:, population.overlaps], axis=1).max() < 0.05:
        return None
    fit, plain, by_unit = (
        setting.fit,
        least_squares(setting),
        setting.replicates.unit_totals,
    )
    by_arm = weights / weights.sum(axis=1, keepdims=True) / (population.sizes + 1e-300)
    contrasts = population.by_row(population.contrasts @ by_arm) * fit.weights
    own = fit.inverse @ fit.u.T
    gaps = fit.x.span.scaled(contrasts.T, -1).T - own
    # Under a fitted model, some such gap is to be expected, so only a plain one counts.
    level, size = (0.001, 1.5) if setting.is_modelled else (0.01, 0.6)
    for k in range(count := min(len(fit.flat), _MOST_OUTCOMES)):
        residuals = plain.residuals(k)
        parts = np.array([*map(by_unit, gaps * residuals)])
        errors = np.linalg.norm([*map(by_unit, own * residuals)], axis=1)
        gap = np.abs(parts.sum(axis=1))
        z = (
            gap
            / (np.linalg.norm(parts, axis=1) + 1e-300)
            * (gap > size * errors + 1e-12 * own.max())
        )
        if two_sided(z.max(), count * len(z)) < level:
            return k
    return None

"""Each term's t statistic on the replicates, when the treatment has several.

One term's null hypothesis leaves the others' effects unknown, so it is not sharp. All the
estimated effects are therefore taken from the outcome, and the treatment is redrawn against
what is left (ter Braak 1992). The statistics are studentised, so the result holds in large
samples whether or not the effects vary.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.ranges import Engine
from ..estimators.average import AverageEffect
from ..estimators.base import Centred, Estimator
from ..estimators.choose import least_squares
from ..estimators.least_squares import small_sample
from ..estimators.staggered import Staggered
from ..linear.span import norms
from ..sampling.batch import Draws
from ..setting import Setting
from ..sums.fits import ReplicateFits


class TermTests(NamedTuple):
    """Estimates and errors by outcome and term, and the replicates' t with their masses."""

    estimates: np.ndarray
    std_errors: np.ndarray
    replicates: np.ndarray
    masses: np.ndarray


def term_tests(estimator: Estimator, engine: Engine) -> TermTests:
    """Use an average effect's own variance, and otherwise the sandwich of least squares."""
    setting = estimator.setting
    if isinstance(estimator, AverageEffect):
        centred = estimator.centred()
    else:
        estimator = least_squares(setting, robust=True)
        centred = _of_least_squares(setting, estimator.excess)
    # Arms whose outcomes are all the same leave an estimate and an error of rounding alone.
    unit = np.outer(norms(setting.fit.inverse.T), setting.fit.y_norm)
    estimates, errors = (
        np.where(np.abs(own) > size * unit, own, 0.0)
        for own, size in ((estimator.estimates, 1e-10), (estimator.std_errors, 1e-6))
    )
    return studentised(estimates, errors, centred, setting, engine)


def studentised(
    estimates: np.ndarray,
    std_errors: np.ndarray,
    centred: Centred,
    setting: Setting,
    engine: Engine,
) -> TermTests:
    """Run the setting's replicates through `centred`."""

    def on_range(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        own, variances = centred(draws)
        t = own / np.sqrt(
            np.maximum(variances, 0) + (1e-11 * std_errors[..., None]) ** 2 + 1e-300
        )
        return t.swapaxes(0, 1), setting.replicates.weights(draws)

    parts = zip(*engine.run(on_range, setting.key, setting.size), strict=True)
    t, masses = (np.concatenate(own, axis=-1) for own in parts)
    return TermTests(estimates.T, std_errors.T, t[..., masses > 0], masses[masses > 0])


def _of_least_squares(setting: Setting, excess: np.ndarray) -> Centred:
    fit = setting.fit
    effects = [
        (fit.w if dose is None else dose) @ own
        for dose, own in zip(fit.doses, excess.T, strict=True)
    ]
    fit = fit.on(fit.y - np.transpose(effects))
    sandwich = setting.source.sandwich(fit, setting.replicates, setting.clusters)
    standard = replace(setting, fit=fit).projection(fit.r[:, :1]).standard
    correction, scale = small_sample(fit, setting.clusters), fit.y_norm[:, None]
    identity, lower = np.eye(fit.terms)[..., None], np.tri(fit.terms, dtype=bool)

    def centred(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        total, meat, _, factor = sandwich(draws)
        meat = np.where(lower[..., None, None], meat, meat.swapaxes(0, 1))
        bread = ReplicateFits(identity.repeat(draws.size, 2), factor).slopes()
        bread = np.moveaxis(bread, 2, 0)  # L'^-1, by replicate.
        bread = standard @ (bread if fit.nuisance else bread @ bread.swapaxes(1, 2))
        variances = ((bread @ meat.transpose(2, 3, 0, 1)) * bread).sum(axis=-1)
        estimates = np.einsum("rjk,kyr->jyr", bread, total) * scale
        return estimates, np.moveaxis(variances, 2, 0) * (correction * scale**2)

    return centred


def breakdown_tests(
    estimator: Staggered, by: str, engine: Engine
) -> tuple[list[Any], TermTests]:
    """Do the same for a panel's times since adoption, or its cohorts; give their labels."""
    labels, parts = estimator.breakdown(by)
    setting, tests = estimator.setting, []
    rng = np.random.default_rng(setting.key)
    for estimates, errors, centred, df in parts:
        own = studentised(estimates, errors, centred, setting, engine)
        # Where the replicates' variance does not vary, that of an estimated one is put in.
        for row in np.flatnonzero(np.isfinite(df)):
            own.replicates[:, row] /= np.sqrt(
                rng.chisquare(df[row], len(own.masses)) / (df[row] + 1)
            )
        tests.append(own)
    estimates, errors, t = (np.hstack(own) for own in [*zip(*tests, strict=True)][:3])
    return labels, TermTests(estimates, errors, t, tests[0].masses)

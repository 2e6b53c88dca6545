"""Each term's t statistic on the replicates, when the treatment has several.

One term's null hypothesis leaves the others' effects unknown, so it is not sharp. All the
estimated effects are therefore taken from the outcome, and the treatment is redrawn against
what is left (ter Braak 1992). The statistics are studentised, so the result holds in large
samples whether or not the effects vary.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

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

_QUANTILES = 32


class TermTests(NamedTuple):
    """Estimates and errors by outcome and term, and the replicates' t with their masses.

    `scales` divides the estimates as the replicates' were divided. It is `std_errors`, unless
    a few units dominate an estimate.
    """

    estimates: np.ndarray
    std_errors: np.ndarray
    scales: np.ndarray
    replicates: np.ndarray
    masses: np.ndarray


def term_tests(estimator: Estimator, engine: Engine) -> TermTests:
    """Use an average effect's own variance, and otherwise the sandwich of least squares."""
    setting = estimator.setting
    if isinstance(estimator, AverageEffect):
        centred, scales = estimator.centred(), estimator.std_errors
    else:
        estimator = least_squares(setting, robust=True)
        centred = _of_least_squares(setting, estimator.excess)
        scales = estimator.sandwich_std_errors
    # Arms whose outcomes are all the same leave an estimate and an error of rounding alone.
    unit = np.outer(norms(setting.fit.inverse.T), setting.fit.y_norm)
    estimates = _beyond(1e-10 * unit, estimator.estimates)
    scales = _beyond(1e-6 * unit, scales)
    tests = studentised(estimates, scales, centred, setting, engine)
    errors = _beyond(1e-6 * unit, estimator.std_errors)
    return _counting_the_data(tests._replace(std_errors=errors.T), setting)


def _beyond(rounding: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) <= rounding, 0.0, values)


def _counting_the_data(tests: TermTests, setting: Setting) -> TermTests:
    """Let the observed assignment count as extreme, if it is among the replicates.

    With the estimated effects taken out, its own t statistics are 0, and p could be 0 too. So
    it is the replicate whose t's are smallest. Any other with t's of 0 would serve as well.
    """
    if not setting.exact:
        return tests
    is_tested = np.isfinite(tests.estimates) & (tests.scales > 0)
    sizes = np.nan_to_num(np.abs(tests.replicates[is_tested]), nan=1e300).sum(axis=0)
    replicates = tests.replicates.copy()
    replicates[..., sizes.argmin()] = np.inf * (setting.sign or 1)
    return tests._replace(replicates=replicates)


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
    used = masses > 0
    return TermTests(
        estimates.T, std_errors.T, std_errors.T, t[..., used], masses[used]
    )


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
    setting, rounding = estimator.setting, estimator.rounding
    tests, dfs = [], []
    for part in parts:
        estimates = _beyond(rounding, part.estimates)
        errors = _beyond(1e3 * rounding, part.std_errors)
        tests.append(studentised(estimates, errors, part.centred, setting, engine))
        dfs.append(part.df)
    errors = np.hstack([test.std_errors for test in tests])
    joined = TermTests(
        estimates=np.hstack([test.estimates for test in tests]),
        std_errors=errors,
        scales=errors,
        replicates=np.hstack([test.replicates for test in tests]),
        masses=tests[0].masses,
    )
    joined = _counting_the_data(joined, setting)
    return labels, _with_noisy_variance(joined, np.concatenate(dfs), setting.exact)


def _with_noisy_variance(tests: TermTests, df: np.ndarray, exact: bool) -> TermTests:
    """Put an estimated variance's noise into the rows whose replicates' variance is fixed.

    Each replicate's t is divided by a quantile of chi / sqrt(df + 1). Replicates that are
    drawn take the quantiles in turn, and those of an exact test each take them all.
    """
    if np.isinf(df).all():
        return tests
    t, masses = tests.replicates, tests.masses
    if exact:
        t, masses = t.repeat(_QUANTILES, axis=-1), masses.repeat(_QUANTILES)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    for row in np.flatnonzero(np.isfinite(df)):
        chi = np.sqrt(chdtri(df[row], levels) / (df[row] + 1))
        t[:, row] /= np.resize(chi, len(masses))
    return tests._replace(replicates=t, masses=masses)

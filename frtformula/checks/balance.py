"""The observed treatment beside its replicates: balance, shape and calibration."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..assignment.base import Mechanism
from ..assignment.models.fitting.inputs import ModelFit
from ..data.enrolled import arms_of
from ..engine.counting import pvalue
from ..engine.ranges import Engine
from ..formula.variable import Variable
from ..formula.written import without_knots
from ..linear.covariates import Covariates
from ..linear.groups import by_unit
from ..linear.regression import Regression
from ..sampling.categorical import CategoricalSampler
from ..sampling.sampler import from_tile
from ..setting import Setting
from ..streams import Purpose, key_from
from ..sums.fits import correlation
from ..sums.row_projection import RowProjection
from .finding import LEVEL, Check, Finding

_REPLICATES = 999
_MOST_COLUMNS = 60
_SPLINE = re.compile(r"(?:bs|cr|cc)\(([^,:]+),[^:]*\)")


class Balance(NamedTuple):
    """A `table` by covariate, the covariates' `means` by arm, and the test of all at once."""

    table: pd.DataFrame
    means: pd.DataFrame
    joint: Finding | None = None


def balance(
    setting: Setting, balanced: Iterable[Covariates], engine: Engine
) -> Balance:
    """Set each covariate's correlation with the treatment against its replicates'.

    `balanced` are further covariates that the assignment names.
    """
    x = functools.reduce(Covariates.join, balanced, setting.all_covariates)
    w, blocks = setting.fit.whole.w, setting.blocks
    is_block = np.array(
        [blocks is not None and t == blocks.name for t in x.terms], bool
    )
    if setting.times and setting.clusters:  # A panel's own effects need no balance.
        own = [setting.times.name, setting.clusters.name]
        is_block |= np.isin(x.terms, [*own, *(f"C({name})" for name in own)])
    varying = np.flatnonzero((np.ptp(x.matrix, axis=0) > 0) & ~is_block)[:_MOST_COLUMNS]
    columns = ["correlation", "lower", "upper", "pvalue"]
    if not len(varying):
        return Balance(pd.DataFrame(columns=columns, dtype=float), pd.DataFrame())
    values, names, shown = _by_variable(x, varying)
    fit = Regression(values, w, Covariates.intercept(len(w)), setting.fit.precision)
    projection = RowProjection(fit, setting.replicates.drawn, fit.r)
    key = key_from(setting.seed, Purpose.BALANCE_CHECK)
    parts = engine.run(lambda draws: projection.fits(draws).z, key, _REPLICATES)
    z = np.concatenate([fit.z[..., None], *parts], axis=-1)  # The data come first.
    z = z[..., ~np.isnan(z).any(axis=(0, 1))]
    observed, draws = np.split(correlation(z), [1], axis=1)
    p = _pvalues(z)
    table = np.column_stack([observed, *np.quantile(draws, [0.025, 0.975], axis=1), p])
    means = pd.DataFrame()
    if (arms := arms_of(setting.variables)) is not None:
        means = pd.DataFrame(arms.means(values[:, shown]).T, names, arms.labels)
    return Balance(
        pd.DataFrame(table[shown], names.rename("covariate"), columns),
        means,
        _omnibus(z[:, : len(varying)].reshape(-1, z.shape[-1])),
    )


def _pvalues(z: np.ndarray) -> np.ndarray:
    """Rank the first of each covariate's correlations, ``[term, covariate, assignment]``.

    One term has two tails. Several have a distance from their mean, and only far is extreme.
    """
    replicates = z.shape[-1] - 1
    if len(z) > 1:
        distances = correlation(z - z.mean(axis=-1, keepdims=True))
        extreme = (distances[:, 1:] >= distances[:, :1] - 1e-9).sum(axis=1)
        return pvalue(extreme, replicates, False)
    gaps = z[0, :, 1:] - z[0, :, :1]
    tails = [(side * gaps >= -1e-9).sum(axis=1) for side in (1, -1)]
    return np.minimum(2 * pvalue(np.minimum(*tails), replicates, False), 1)


def _by_variable(
    x: Covariates, varying: np.ndarray
) -> tuple[np.ndarray, pd.Index, list[int]]:
    """Give the columns, and the names and places of those to show.

    A spline is shown by its variable, which is added after the columns unless it is one.
    """
    columns, shown = [*x.matrix.T[varying]], {}
    for place, j in enumerate(varying):
        spline = _SPLINE.fullmatch(x.terms[j])
        if spline is None or (variable := spline[1].strip()) not in x.sources:
            shown[without_knots(x.names[j])] = place
        elif variable not in shown and variable not in x.names:
            shown[variable] = len(columns)
            columns.append(x.sources[variable])
    return np.transpose(columns), pd.Index([*shown]), [*shown.values()]


def _omnibus(imbalances: np.ndarray) -> Finding:
    """Rank the first column's Mahalanobis distance among all (Hansen and Bowers 2008).

    The mean and the covariance are those of all columns, so the test is exact.
    """
    centred = imbalances - imbalances.mean(axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    distances = (directions[sizes > 1e-7] ** 2).sum(axis=0) * centred.shape[1]
    p = float(np.mean(distances >= distances[0] * (1 - 1e-7)))
    return Finding(Check.JOINT_BALANCE, p, float(distances[0]), p < LEVEL)


def distribution(mechanism: Mechanism, variable: Variable, seed: int) -> pd.DataFrame:
    """Give the shares or quantiles of a treatment, observed and over replicates."""
    sampler = mechanism.sampler
    size = int(np.clip(2**22 // sampler.units, 16, 400))
    draws = from_tile(sampler.draw(key_from(seed, Purpose.BALANCE_CHECK), 0, size)[0])
    observed = by_unit(variable.values, mechanism.clusters)
    if sampler.period is not None and sampler.unit_of_row is not None:
        rows = np.arange(len(variable.values))[:: len(variable.values) // 2**14 + 1]
        codes = draws[:, sampler.unit_of_row[rows]].astype(np.intp)
        draws, observed = sampler.decode(codes, rows)[..., 0], variable.values[rows]
    elif sampler.support is not None:
        draws = sampler.support[draws.astype(np.intp), 0]
    values = np.unique(observed)
    if sampler.support is not None and len(values) <= 12:
        index = pd.Index([str(variable.label(value)) for value in values], name="share")
        own = (observed == values[:, None]).mean(axis=1)
        replicated = np.array([(draws == value).mean(axis=1) for value in values])
    else:
        index = pd.Index(
            (np.arange(min(len(observed), 200)) + 0.5) / min(len(observed), 200),
            name="quantile",
        )
        # A posterior on few rows can overflow, and a date that never comes is infinite.
        finite = observed[np.isfinite(observed)]
        if len(finite) < len(observed):
            draws, observed = (
                v.clip(finite.min() - 1, finite.max() + 1) for v in (draws, observed)
            )
        draws = np.clip(draws, -1e300, 1e300)
        own = np.quantile(observed, index)
        replicated = np.quantile(draws, index, axis=1)
    table = np.column_stack(
        [own, *np.quantile(replicated, [0.025, 0.5, 0.975], axis=1)]
    )
    return pd.DataFrame(table, index, ["observed", "lower", "median", "upper"])


def calibration(fits: Iterable[ModelFit]) -> pd.DataFrame:
    """Set fitted probabilities against observed shares, in bins of equal size."""
    rows = []
    for fit in fits:
        sampler, variable = fit.sampler, fit.inputs.variable
        if isinstance(sampler, CategoricalSampler) and sampler.support is not None:
            arms = list(
                zip(sampler.support[:, 0], sampler.probabilities().T, strict=True)
            )
            events = [
                (
                    f"{variable.name} = {variable.label(value)}",
                    fit.inputs.values == value,
                    p,
                )
                for value, p in (arms[1:] if len(arms) == 2 else arms)
            ]
        elif (p := sampler.probability_of_zero()) is not None:
            events = [(f"{variable.name} > 0", fit.inputs.values > 0, 1 - p)]
        else:
            continue
        for name, event, p in events:
            for part in np.array_split(
                np.argsort(p), int(np.clip(len(p) // 25, 2, 10))
            ):
                std_error = np.sqrt(p[part] @ (1 - p[part])) / len(part)
                rows.append((name, p[part].mean(), event[part].mean(), std_error))
    return pd.DataFrame(rows, columns=["event", "fitted", "observed", "std_error"])

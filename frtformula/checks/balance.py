"""The observed treatment beside its replicates: balance, shape and calibration."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..engine.problem import Problem
from ..engine.pvalue import pvalue
from ..engine.ranges import Engine
from ..kernels.workspace import Workspace
from ..linear.covariates import Covariates
from ..linear.groups import Groups, by_unit
from ..linear.regression import Regression
from ..sampling.categories import Categories
from ..sampling.draws import Draws
from ..sampling.sampler import from_tile
from ..streams import Purpose, key_from
from ..sums.fits import correlation
from ..sums.projection import Projection
from ..sums.row_projection import RowProjection

_REPLICATES = 999
_MOST_COLUMNS = 60


@dataclass(frozen=True)
class _Correlations:
    projection: Projection
    key: int

    def __call__(self, first: int, size: int, work: Workspace) -> np.ndarray:
        return correlation(self.projection.fits(Draws(self.key, first, size, work)).z)


def balance(problem: Problem, engine: Engine) -> pd.DataFrame:
    """Set each covariate's correlation with the treatment against its replicates'."""
    frame, x = problem.frame, problem.setting.background
    for other in frame.formulas.values():
        x = x.join(other)
    varying = np.flatnonzero(np.ptp(x.matrix, axis=0) > 0)[:_MOST_COLUMNS]
    columns = ["correlation", "lower", "upper", "pvalue"]
    if not len(varying):
        return pd.DataFrame(columns=columns, dtype=float)
    nothing = Covariates.of_groups(Groups.single(frame.nobs))
    fit = Regression(x.matrix[:, varying], frame.w, nothing, frame.precision)
    task = _Correlations(
        RowProjection(fit, problem.random_replicates(), fit.r),
        key_from(problem.plan.seed, Purpose.BALANCE_CHECK),
    )
    draws, observed = (
        np.hstack(list(engine.run(task, _REPLICATES))),
        correlation(fit.z),
    )
    draws = draws[:, ~np.isnan(draws).any(axis=0)]
    tails = [
        (side * (draws - observed[:, None]) >= -1e-9).sum(axis=1) for side in (1, -1)
    ]
    p = np.minimum(2 * pvalue(np.minimum(*tails), draws.shape[1], False), 1)
    table = np.column_stack([observed, *np.quantile(draws, [0.025, 0.975], axis=1), p])
    return pd.DataFrame(
        table, pd.Index([x.names[j] for j in varying], name="covariate"), columns
    )


def distribution(problem: Problem) -> pd.DataFrame:
    """Give the shares or quantiles of the first treatment, observed and over replicates."""
    mechanism = problem.mechanism
    sampler, variable = mechanism.sampler, mechanism.variables[0]
    size = int(np.clip(2**22 // sampler.units, 16, 400))
    draws = from_tile(
        sampler.draw(key_from(problem.plan.seed, Purpose.BALANCE_CHECK), 0, size)[0]
    )
    observed = by_unit(variable.values, mechanism.clusters)
    if sampler.period is not None and sampler.unit_of_row is not None:
        rows = np.arange(problem.frame.nobs)[:: problem.frame.nobs // 2**14 + 1]
        codes = draws[:, sampler.unit_of_row[rows]].astype(np.intp)
        draws, observed = sampler.decode(codes, rows)[..., 0], variable.values[rows]
    elif sampler.support is not None:
        draws = sampler.support[draws.astype(np.intp), 0]
    values = np.unique(observed)
    if sampler.support is not None and len(values) <= 12:
        index = pd.Index([str(variable.label(value)) for value in values], name="share")
        own = (observed == values[:, None]).mean(axis=1)
        spread = np.array([(draws == value).mean(axis=1) for value in values])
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
        own, spread = np.quantile(observed, index), np.quantile(draws, index, axis=1)
    table = np.column_stack([own, *np.quantile(spread, [0.025, 0.5, 0.975], axis=1)])
    return pd.DataFrame(table, index, ["observed", "lower", "median", "upper"])


def calibration(problem: Problem) -> pd.DataFrame:
    """Set fitted probabilities against observed shares, in bins of equal size."""
    mechanism, rows = problem.mechanism, []
    for fit in mechanism.fits:
        sampler, variable = fit.sampler, fit.task.variable
        if isinstance(sampler, Categories) and sampler.support is not None:
            arms = list(
                zip(sampler.support[:, 0], sampler.probabilities().T, strict=True)
            )
            events = [
                (
                    f"{variable.name} = {variable.label(value)}",
                    fit.task.values == value,
                    p,
                )
                for value, p in (arms[1:] if len(arms) == 2 else arms)
            ]
        elif (p := sampler.chance_of_zero()) is not None:
            events = [(f"{variable.name} > 0", fit.task.values > 0, 1 - p)]
        else:
            continue
        for name, event, p in events:
            for part in np.array_split(
                np.argsort(p), int(np.clip(len(p) // 25, 2, 10))
            ):
                error = np.sqrt(p[part] @ (1 - p[part])) / len(part)
                rows.append((name, p[part].mean(), event[part].mean(), error))
    return pd.DataFrame(rows, columns=["event", "fitted", "observed", "std_error"])

"""Checks of a panel with staggered adoption: trends before it, and two-way fixed effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..estimators.adoption import AdoptionPanel
from ..estimators.choose import least_squares
from ..estimators.population import FEWEST_UNITS
from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..sampling.batch import Batch
from ..sampling.bits import FixedCountBits
from ..sampling.subsets import subset_sums
from ..streams import Purpose, key_from
from .finding import Check, Finding, two_sided
from .trial import LEVELS

_REPLICATES, _MOST_OUTCOMES = 2000, 8


def pre_trends(panel: AdoptionPanel, outcomes: np.ndarray) -> Finding | None:
    """Test whether each cohort's earlier changes are like those of the units that adopt later.

    Each cohort is redrawn among the units that were still untreated, so no treated row is
    read. The statistic is the largest |t| of any lead, or of a linear trend in the leads.
    """
    values = np.array([*map(panel.means, outcomes.T[:_MOST_OUTCOMES])])
    placebos = panel.cells.take(panel.cells.period < panel.cells.cohort)
    if not len(placebos.cohort):
        return None
    leads, work = placebos.cohort.max() - 1, Workspace()
    totals, variances = np.zeros((2, leads + 1, len(values), _REPLICATES + 1))
    for cohort in np.unique(placebos.cohort):
        at_risk = np.flatnonzero(panel.adoption >= cohort)
        block, is_in = panel.block[at_risk], panel.adoption[at_risk] == cohort
        bounds = np.append(np.unique(block, return_index=True)[1], len(block))
        counts = np.add.reduceat(1 * is_in, bounds[:-1])
        p = np.repeat(counts / np.diff(bounds), np.diff(bounds))
        z = _earlier_changes(panel, values, cohort)[..., at_risk] * (p > 0) * (p < 1)
        z = np.concatenate([np.tensordot(np.arange(1, cohort), z, 1)[None], z])
        # A small cohort says too little of its own variance, so it gets everyone's.
        own = (1 - 2 * p) * z**2 * (is_in.sum() >= FEWEST_UNITS)
        columns = np.reshape([z, own], (-1, len(p)))
        key = key_from(panel.setting.seed, Purpose.TRENDS + cohort)
        bits = FixedCountBits(bounds, counts[None]).planes(
            Batch(key, 0, _REPLICATES // LANES, work)
        )
        drawn = subset_sums(bits[0], columns, work)
        sums = np.column_stack([columns @ is_in, drawn]) - (columns @ p)[:, None]
        sums = sums.reshape(2, *z.shape[:2], -1)
        totals[: len(z)] += sums[0]
        variances[: len(z)] += sums[1] + (z**2 @ (p * (1 - p)))[..., None]
    t = np.abs(totals) / np.sqrt(variances.clip(0) + 1e-12 * variances.max() + 1e-300)
    largest = t.max(axis=(0, 1))
    pvalue = float(np.mean(largest >= largest[0] * (1 - 1e-9)))
    return Finding(Check.TRENDS, pvalue, largest[0], pvalue <= LEVELS[Check.TRENDS])


def _earlier_changes(
    panel: AdoptionPanel, values: np.ndarray, cohort: int
) -> np.ndarray:
    """Give ``[lead, outcome, unit]``: weighted changes up to the period before `cohort`.

    They are residuals on the blocks and the covariates, among the units not yet treated.
    """
    x, block = panel.covariates[0], panel.block[panel.unit]
    out = np.zeros((cohort - 1, *values.shape[:2]))
    is_at_risk, span, seen = (
        panel.adoption[panel.unit] >= cohort,
        None,
        np.empty(0, np.intp),
    )
    for own, period in zip(out, range(cohort - 2, -1, -1), strict=True):
        weights = panel.pair_weights(cohort, period) * is_at_risk
        if len(rows := np.flatnonzero(weights)) < 2:
            continue
        if span is None or not np.array_equal(rows, seen):
            labels, codes = np.unique(block[rows], return_inverse=True)
            names, blocks = ("",) * len(x), Groups("", codes, pd.Index(labels))
            given = Covariates(x.T[rows], names, names, blocks, weights=weights[rows])
            span, seen = given.span, rows
        changes = values[:, rows, cohort - 1] - values[:, rows, period]
        residuals = span.scaled(span.residual(changes.T)).T
        own[:, rows] = residuals * (np.abs(residuals) > 1e-13 * np.abs(changes).max())
    return panel.by_unit(out)


class Contamination(NamedTuple):
    """How far a term's coefficient for an outcome is moved by effects that vary."""

    term: int
    outcome: int
    shift: float


def two_way_bias(panel: AdoptionPanel) -> Contamination | None:
    """Find a least-squares coefficient that effects which vary have moved.

    One term is set against the average of the cells' effects. Among several, as in an event
    study, the shift is what the cohorts' differences at equal times since adoption bring.
    Both are linear in the outcome, and are zero if the effect is constant.
    """
    setting, cells = (
        panel.setting,
        panel.cells.take(panel.cells.period >= panel.cells.cohort),
    )
    fit, plain = setting.fit, least_squares(setting)
    if len(np.unique(panel.adoption)) < 3 or not len(cells.cohort):
        return None
    # Each term's weight on each series and period.
    own = np.array([*map(panel.totals, fit.x.span.scaled(fit.u @ fit.inverse.T).T)])
    sizes, loads = np.zeros(len(cells.cohort)), np.zeros((len(own), len(cells.cohort)))
    if is_single := fit.whole.terms == 1:
        loads += 1 / np.ptp(fit.w)
    else:
        for k, (_, period, treated, _) in enumerate(panel.comparisons(cells)):
            sizes[k], loads[:, k] = treated.sum(), own[:, :, period] @ (treated > 0)
        is_same = np.equal.outer(*[cells.period - cells.cohort] * 2)
        loads = loads / (sizes + 1e-300) - loads @ is_same / (sizes @ is_same + 1e-300)
    by_period = np.zeros((len(own), *own.shape[:0:-1]))
    for k, (base, period, treated, controls) in enumerate(panel.comparisons(cells)):
        part, sizes[k] = np.outer(loads[:, k], treated - controls), treated.sum()
        by_period[:, period] += part
        by_period[:, base] -= part
    weights = by_period.swapaxes(1, 2)
    if is_single:
        weights = own - weights / (sizes.sum() + 1e-300)
    count = min(len(fit.flat), _MOST_OUTCOMES)
    for k in range(count):
        residuals = (
            panel.means(fit.x.span.scaled(plain.residuals(k), -1)) * fit.y_norm[k]
        )
        parts = panel.by_unit((weights * residuals).sum(axis=2))
        shifts, noise = parts.sum(axis=1), np.linalg.norm(parts, axis=1) + 1e-300
        z = np.abs(shifts) / noise * (np.abs(shifts) > 0.5 * plain.std_errors[:, k])
        if two_sided(z[j := int(z.argmax())], count * len(z)) < 0.025:
            return Contamination(j, k, shifts[j])
    return None


def noisier_lone_units(panel: AdoptionPanel, outcomes: np.ndarray) -> float | None:
    """Give the ratio of variances, if cohorts of one unit vary more than others by over chance.

    It is a t test at 1%, of the log of each unit's variance from one period to the next.
    """
    periods = panel.times.count
    is_alone = panel.counts[panel.block, panel.adoption] == 1
    is_alone &= (panel.adoption > 0) & (panel.adoption < periods)
    count = min(outcomes.shape[1], _MOST_OUTCOMES)
    for y in outcomes.T[:count] if is_alone.any() else ():
        variances = _variances_of_changes(panel, panel.means(y))
        alone, others = (
            variances[side & (variances > 0)] for side in (is_alone, ~is_alone)
        )
        if not len(alone) or len(others) < 3:
            continue
        gap = np.log(alone).mean() - np.log(others).mean()
        error = np.log(others).std(ddof=1) * np.sqrt(1 / len(alone) + 1 / len(others))
        ratio = alone.mean() / others.mean()
        if (
            ratio > 1.5
            and stdtr(len(others) - 1, -gap / (error + 1e-12)) < 0.01 / count
        ):
            return float(ratio)
    return None


def _variances_of_changes(panel: AdoptionPanel, values: np.ndarray) -> np.ndarray:
    """Give each unit's mean squared change, less the common one and any effect's trend."""
    totals = panel.by_unit(panel.weights.T).T
    means = panel.by_unit((values * panel.weights).T).T / np.where(
        totals, totals, np.nan
    )
    changes = pd.DataFrame(np.diff(means))
    since = np.arange(1, panel.times.count) - panel.adoption[:, None]
    changes -= changes.where(since < 0).mean()
    before, after = changes.where(since < 0), changes.where(since > 0)
    after = after.sub(after.mean(axis=1), axis=0)
    df = before.count(axis=1) + (after.count(axis=1) - 1).clip(0)
    squares = (before**2).sum(axis=1) + (after**2).sum(axis=1)
    return (squares / df.where(df > 0)).fillna(0).to_numpy()

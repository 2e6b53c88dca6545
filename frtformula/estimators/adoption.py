"""A panel with staggered adoption: its series, and its cells of cohort and period."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.memory import require_room
from ..setting import Setting


class Cells(NamedTuple):
    """Cohorts' first treated periods, and the periods in which they are compared.

    The base period is the one before adoption. The controls adopt after both periods.
    """

    cohort: np.ndarray
    period: np.ndarray

    @property
    def after(self) -> np.ndarray:
        """The last period in which a control must still be untreated."""
        return np.maximum(self.cohort, self.period)

    def take(self, keep: np.ndarray) -> "Cells":
        """Keep some cells."""
        return Cells(self.cohort[keep], self.period[keep])


class AdoptionPanel:
    """Lays out a setting's rows as ``[series, period]``.

    A series is a unit, or a part of one that has its own fixed effect, as a county may
    within a state. Rows of one series and period are averaged.

    Attributes
    ----------
    adoption : ndarray
        Each unit's first treated period, or the number of periods if it has none.
    weights : ndarray
        The total weight of each series and period, which is 0 where it is not seen.
    counts : ndarray
        The units of each block that adopt in each period, or never.
    """

    def __init__(self, setting: Setting, adoption: np.ndarray) -> None:
        assert setting.times is not None and setting.clusters is not None
        self.setting, self.times, self.adoption = setting, setting.times, adoption
        bounds = setting.replicates.sampler.bounds
        self.bounds = np.array([0, len(adoption)]) if bounds is None else bounds
        self.block = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        self.counts = np.zeros((len(self.bounds) - 1, self.times.count + 1))
        np.add.at(self.counts, (self.block, adoption), 1)
        self.series, self.unit = (
            setting.replicates.unit_of_row,
            np.arange(len(adoption)),
        )
        x = setting.formula_covariates
        for factor in (*x.factors.values(), *x.absorbed):
            if factor.count > len(self.unit) and not factor.varies(self.series).any():
                self.series, self.unit = (
                    factor.codes,
                    self.unit[self.series[factor.firsts()]],
                )
        require_room(len(self.unit), self.times.count, "the panel")
        self._place = self.series.astype(np.intp) * self.times.count + self.times.codes
        self.weights = self.totals(setting.fit.weights)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up a column by series and period."""
        size = len(self.unit) * self.times.count
        return np.bincount(self._place, values, size).reshape(len(self.unit), -1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average a column by series and period. It is 0 where a series is not seen."""
        return self.totals(values * self.setting.fit.weights) / (self.weights + 1e-300)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up the series of each unit, along the last axis."""
        if self._is_by_unit:
            return values
        flat = values.reshape(-1, len(self.unit))
        out = [np.bincount(self.unit, own, len(self.adoption)) for own in flat]
        return np.reshape(out, (*values.shape[:-1], -1))

    @cached_property
    def _is_by_unit(self) -> bool:
        return np.array_equal(self.unit, np.arange(len(self.adoption)))

    @cached_property
    def later(self) -> np.ndarray:
        """By block and period, the units that adopt after it."""
        return self.counts[:, ::-1].cumsum(axis=1)[:, -2::-1]

    @cached_property
    def cells(self) -> Cells:
        """Those that have a base period, treated units and controls in some block."""
        periods = self.times.count
        cohort, period = np.divmod(np.arange(periods, periods**2), periods)
        every = Cells(cohort, period)
        return every.take(self.is_compared(every).any(axis=0) & (period != cohort - 1))

    def is_compared(self, cells: Cells) -> np.ndarray:
        """Mark, by block, the cells that have both treated units and controls."""
        return (self.counts[:, cells.cohort] > 0) & (self.later[:, cells.after] > 0)

    def pair_weights(self, cohort: int, period: int) -> np.ndarray:
        """Give each series its weight in the base period, if it is seen in both."""
        return self.weights[:, cohort - 1] * (self.weights[:, period] > 0)

    def comparisons(
        self, cells: Cells
    ) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Give each cell's base and period, and the weights of its treated and controls.

        In each block, the controls weigh as much in all as the treated.
        """
        adoption, block = self.adoption[self.unit], self.block[self.unit]
        for cohort, period, after in zip(*cells, cells.after, strict=True):
            own = self.pair_weights(cohort, period)
            treated, controls = own * (adoption == cohort), own * (adoption > after)
            if len(self.counts) == 1:
                needed, have = treated.sum(), controls.sum()
            else:
                needed, have = (
                    np.bincount(block, v)[block] for v in (treated, controls)
                )
            yield (
                cohort - 1,
                period,
                treated * (have > 0),
                controls * (needed / (have + 1e-300)),
            )

    def event_times(self, cells: Cells) -> np.ndarray:
        """Give the time since adoption.

        It is in the periods' own units if they are numbers that skip little, and otherwise,
        as for dates or 20200630, it counts periods.
        """
        if pd.api.types.is_numeric_dtype(labels := self.times.labels):
            values = labels.to_numpy(float)
            if 0 < np.diff(values).max() <= 5 * np.diff(values).min():
                since = (values[cells.period] - values[cells.cohort]).round(9)
                return since if (since % 1).any() else since.astype(int)
        return cells.period - cells.cohort

    @cached_property
    def unadjusted_share(self) -> float:
        """The share of the treated cells whose controls cannot fit every covariate's slope."""
        if not len(x := self.covariates[0]):
            return 0.0
        z, cells = np.vstack([np.ones(x.shape[1]), x]).T, self.cells
        lost = total = 0.0
        cells, block = cells.take(cells.period >= cells.cohort), self.block[self.unit]
        for _, period, treated, controls in self.comparisons(cells):
            for b in np.unique(block[treated > 0]):
                own, others = (
                    (side > 0) & (block == b) for side in (treated, controls)
                )
                ranks = (
                    np.linalg.matrix_rank(z[rows], 1e-6)
                    for rows in (others, own | others)
                )
                is_few = self.later[b, period] < z.shape[1] + 2
                total += treated[own].sum()
                lost += treated[own].sum() * (is_few or next(ranks) < next(ranks))
        return lost / max(total, 1e-300)

    @cached_property
    def covariates(self) -> tuple[np.ndarray, list[str]]:
        """Those fixed within series, as ``[covariate, series]``; and the terms that are not.

        The effects of series and of periods cancel in a difference in differences.
        """
        x, times = self.setting.formula_covariates, self.times
        none = np.empty((0, len(self.unit)))
        if not x.labels:
            return none, []
        codes, labels = pd.factorize(self.series)
        series = Groups("", codes, pd.Index(labels))
        periods = self.setting.blocks.crossed(times) if self.setting.blocks else times
        own = {n for n, f in x.factors.items() if _has_own_levels(f, series)}
        dropped = {f"C({name})" for name in own} | own
        columns, varying = [], []
        for factor in x.absorbed:
            if (
                _has_own_levels(factor, series)
                or not periods.varies(factor.codes).any()
            ):
                continue
            if series.varies(factor.codes).any():
                varying.append(factor.name)
            else:
                columns += [1.0 * (factor.codes == k) for k in range(1, factor.count)]
        seen, fixed = self.weights > 0, []
        for term, values in [
            *zip(x.terms, x.matrix.T, strict=True),
            *(("", v) for v in columns),
        ]:
            if term.replace("`", "") in dropped or not periods.varies(values).any():
                continue
            means = self.means(values)
            level = means.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            if np.abs(seen * (means - level[:, None])).max() > 1e-6 * np.ptp(values):
                varying.append(term)
            else:
                fixed.append(level)
        if not fixed:
            return none, [*dict.fromkeys(varying)]
        names = ("",) * len(fixed)
        span = Covariates(
            np.transpose(fixed), names, names, Groups.single(len(self.unit))
        ).span
        return span.basis.T * np.sqrt(len(self.unit)), [*dict.fromkeys(varying)]


def _has_own_levels(factor: Groups, series: Groups) -> bool:
    """Tell whether a factor has a level for each series."""
    return factor.count >= series.count and not series.varies(factor.codes).any()


def first_treated(treated: np.ndarray) -> np.ndarray | None:
    """Find where each row of ``treated[:, period]`` switches on; None if one switches off."""
    if (treated[:, :-1] & ~treated[:, 1:]).any():
        return None
    return (~treated).sum(axis=1)


def adoption_by_code(setting: Setting) -> np.ndarray | None:
    """Give the first treated period under each of the sampler's codes, if there is one."""
    cells, times, w = setting.replicates.cells, setting.times, setting.fit.whole.w
    if (
        times is None
        or cells is None
        or w.shape[1] > 1
        or times.varies(cells.cell).any()
    ):
        return None
    table = cells.table[cells.cell[times.firsts()], :, 0].T
    if not np.isin(table, (w.min(), w.max())).all():
        return None
    return first_treated(table == w.max())


def adoption_by_unit(setting: Setting, by_code: np.ndarray) -> np.ndarray:
    """Give the observed first treated period of each of the sampler's units."""
    sampler = setting.replicates.sampler
    adoption = np.zeros(sampler.units, np.intp)
    adoption[sampler.unit_of_row] = by_code[sampler.codes]
    return adoption

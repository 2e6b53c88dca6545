"""Whether rows that are redrawn one by one depend on each other.

The statistic is a sum of products of the treatment's and the outcome's residuals. Its
variance outgrows that of the replicates only if both are correlated in the same places.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.labels import is_named_as_id
from ..formula.variable import Variable
from ..formula.written import spell_name
from ..linear.groups import Groups
from ..sampling.support import discretise
from ..setting import Setting
from .correlation import in_sequence, within_groups
from .group_columns import CandidateGroups, GroupColumn

# The probability of a false alarm is at most about this; and 20% more variance makes a 5%
# test reject 7% of the time.
_LEVEL, _INFLATION = 0.015, 1.2
_DESIGN_LEVEL = 0.001
_MOST_TERMS, _MOST_OUTCOMES, _FEWEST_GROUPS, _MANY_GROUPS = 3, 8, 4, 20


@dataclass(frozen=True)
class Dependence:
    """A correlation within `groups`, or from row to row if there are none.

    With `time`, it is from period to period. `pvalues` are those of the treatment and of
    the outcome, and `inflation` is the factor on the statistic's variance.
    """

    groups: GroupColumn | None
    time: GroupColumn | None
    pvalues: tuple[float, float]
    inflation: float
    is_serial: bool = False


def find_dependence(
    setting: Setting, candidates: CandidateGroups, is_designed: bool
) -> list[Dependence]:
    """List the dependences that are real and large enough to matter, the worst first.

    If the user names a design, the treatment must plainly contradict it.
    """
    fit, rows = setting.unweighted, candidates.sample
    if fit.df < 8:
        return []
    u, z = fit.u[rows, :_MOST_TERMS], fit.z[:, :_MOST_OUTCOMES]
    r = np.column_stack([fit.some_r(slice(k, k + 1))[rows] for k in range(z.shape[1])])
    values = np.hstack([u, r - fit.u[rows] @ z])
    values = (values / np.maximum(values.std(axis=0), 1e-9 / len(rows))).clip(-3, 3)
    tests = _Tests(values, u.shape[1], len(rows) / fit.nobs, (fit.df + 2) / fit.nobs)
    is_expanded = candidates.dataset.origin is not None or _is_expanded_table(values)
    is_ordered = is_expanded or _is_sorted(setting, candidates)
    found = [] if is_ordered else [tests.serial(None, None)]
    treatment = treatment_codes(setting.variables)[rows]
    for groups in candidates.columns:
        if groups.count < _FEWEST_GROUPS:
            continue
        is_constant = not groups.varies(treatment).any()
        is_grouping = _is_grouping(groups, setting)
        if is_constant or is_grouping:
            found.append(tests.grouped(groups, is_constant))
        if groups.is_amount:
            continue
        times = periods_of(groups, treatment, candidates.columns)
        found += [tests.serial(groups, time) for time in times]
        found += filter(
            None, (tests.in_cells(groups, time) for time in times if time.is_time)
        )
        has_time = any(time.is_time for time in times)
        if is_grouping and groups.is_id and not has_time and not is_expanded:
            found.append(tests.serial(groups, None))
    # Each place where one residual is correlated is an opportunity for the other to seem so.
    tests_run = max(sum(min(own.pvalues) < _LEVEL / 2 for own in found), 2)
    real = [own for own in found if max(own.pvalues) < _LEVEL / tests_run]
    real = [own for own in real if not is_designed or own.pvalues[0] < _DESIGN_LEVEL]
    return sorted(
        (own for own in real if own.inflation > _INFLATION), key=lambda d: -d.inflation
    )


def _is_grouping(groups: GroupColumn, setting: Setting) -> bool:
    """Tell groups from an amount or a category, which the treatment may well have changed."""
    x = setting.all_covariates
    is_covariate = groups.name in x.factors or spell_name(groups.name) in x.sources
    is_named = groups.is_time or is_named_as_id(groups.name)
    return is_named or (
        not groups.is_amount and (is_covariate or groups.count >= _MANY_GROUPS)
    )


def treatment_codes(variables: Sequence[Variable]) -> np.ndarray:
    """Give one number for each distinct combination of the treatments."""
    return variables[0].values if len(variables) == 1 else discretise(variables)[1]


def periods_of(
    units: GroupColumn, treatment: np.ndarray, columns: list[GroupColumn]
) -> list[GroupColumn]:
    """List the columns with which `units` could form a panel, the likeliest first."""
    if units.is_time:
        return []
    others = [
        g
        for g in columns
        if g is not units and (g.is_time or (g.is_number and not g.is_id))
    ]
    found = []
    for time in sorted(others, key=lambda g: (not g.is_time, -g.count * g.is_time))[:6]:
        cells, first, inverse = np.unique(
            units.codes * time.count + time.codes,
            return_index=True,
            return_inverse=True,
        )
        is_crossed = len(cells) > 1.2 * max(units.count, time.count)
        # A column that is not named as a time must tell a unit's rows apart, and most
        # units must have most of its values.
        tells_apart = time.is_time or (
            len(cells) == len(treatment) > units.count * time.count / 2
        )
        if (
            is_crossed
            and tells_apart
            and np.array_equal(treatment[first][inverse], treatment)
        ):
            found.append(time)
    return found[:2]


def _is_expanded_table(values: np.ndarray) -> bool:
    """Tell whether each distinct row forms one long run, as when counts are written out."""
    changes = (np.abs(np.diff(values, axis=0)) > 1e-8).any(axis=1)
    runs = values[np.append(True, changes)]
    if not 2 < len(runs) <= len(values) / 20:
        return False
    return len(np.unique(runs.round(6), axis=0)) == len(runs)


def _is_sorted(setting: Setting, candidates: CandidateGroups) -> bool:
    """Tell whether the rows' order comes from their values, and so is no sign of anything."""
    if any(g.is_time and (np.diff(g.codes) >= 0).all() for g in candidates.columns):
        return False
    w, y = setting.variables[0].values, setting.fit.unshifted[:, 0]
    steps = (np.diff(values[candidates.sample]) for values in (w, y))
    return any(min((step > 0).sum(), (step < 0).sum()) <= 1 for step in steps)


@dataclass(frozen=True)
class _Tests:
    """Residuals of the treatment (the first `terms`) and the outcomes, on a `share` of rows."""

    values: np.ndarray
    terms: int
    share: float
    free: float

    def _worst(
        self, p: np.ndarray, rho: np.ndarray
    ) -> tuple[tuple[float, float], float]:
        j, k = p[: self.terms].argmin(), self.terms + p[self.terms :].argmin()
        pvalues = float(p[j] * self.terms), float(p[k] * (len(p) - self.terms))
        return pvalues, max(rho[j], 0) * max(rho[k], 0)

    def _grouped(
        self, values: np.ndarray, groups: Groups
    ) -> tuple[tuple[float, float], float]:
        pvalues, product = self._worst(*within_groups(values, groups, self.free))
        sizes = groups.sizes()
        return pvalues, 1 + (sizes @ sizes / len(values) - 1) / self.share * product

    def grouped(self, groups: GroupColumn, is_constant: bool) -> Dependence:
        """Test for correlation within groups. `is_constant`: the treatment is, in each."""
        values = self.values
        if not groups.is_id and not groups.is_time:
            # A smooth trend in a number is a covariate's effect, not a dependence.
            place = np.linspace(-1, 1, groups.count)[groups.codes]
            powers = np.vander(place, 4)
            trend = powers @ np.linalg.solve(powers.T @ powers, powers.T @ values)
            trend[:, : self.terms if is_constant else 0] = 0
            values = values - trend
        return Dependence(groups, None, *self._grouped(values, groups))

    def in_cells(self, units: GroupColumn, time: GroupColumn) -> Dependence | None:
        """Test for correlation among the rows of one unit in one period."""
        cells = units.crossed(time)
        if cells.count > 0.8 * len(self.values):
            return None
        return Dependence(units, time, *self._grouped(self.values, cells))

    def serial(
        self, groups: GroupColumn | None, time: GroupColumn | None
    ) -> Dependence:
        """Test for correlation from period to period, or from row to row."""
        values, lines = self.values, groups or Groups.single(len(self.values))
        if groups is not None and time is not None:
            cells = groups.crossed(time)
            values, lines = cells.means(values), groups.take(cells.firsts())
        pvalues, product = self._worst(*in_sequence(values, lines, self.free))
        return Dependence(groups, time, pvalues, (1 + product) / (1 - product), True)

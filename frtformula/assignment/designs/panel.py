"""Panels, in which treatment histories are as good as randomly given to units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arguments import column_names, counted
from ...data.frame import Frame, Needs
from ...errors import FRTError
from ...linear.covariates import Covariates
from ...linear.groups import Groups
from ...linear.memory import require_room
from ...notes import Note, Remark
from ...sampling.histories import HistoryPermutation
from ...sampling.permutation import Permutation
from ...sampling.support import Direction, discretise
from ...support import Feature
from ..base import Assignment, Mechanism, within_blocks


@dataclass(frozen=True, repr=False)
class Panel(Assignment):
    """Permute whole treatment histories, of any type, across units.

    It serves staggered adoption, treatments that switch on and off, and doses. Outcomes
    may depend on each other in any way, over time and between units.

    Parameters
    ----------
    unit : str or list of str
        The column that names the units, such as states. They are the clusters.
    time : str or list of str
        The column that names the periods. Their fixed effects join the covariates.
    blocks : str or list of str, optional
        Permute histories only among the units of one level of this column, such as a region.

    Notes
    -----
    The assumption is that which unit got which history is as good as random, within blocks.

    A row that lacks only an outcome or a covariate still gives its unit's history. If whole
    rows are absent, and the treatment has two values and never switches off, the dates
    of adoption are permuted. Otherwise histories are permuted among the units that are
    seen in the same periods.

    Examples
    --------
    >>> from frtformula import Panel, frt
    >>> data = {
    ...     "state": list("aaabbbcccddd"),
    ...     "year": [1, 2, 3] * 4,
    ...     "law": [0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0],
    ...     "y": [1, 5, 6, 2, 3, 7, 0, 1, 1, 4, 4, 6],
    ... }
    >>> design = Panel("state", "year")
    >>> result = frt("y ~ law | C(state) + C(year)", data, assignment=design)
    >>> result.exact, result.n_resamples
    (True, 12)
    """

    unit: str | Sequence[str]
    time: str | Sequence[str]
    blocks: str | Sequence[str] | None = None
    _supports = Feature.SENSITIVITY, Feature.ROSENBAUM, Feature.PAIRS_AMONG_MANY

    def __post_init__(self) -> None:
        unit, time, _ = self._needs().groupings
        if not unit or not time or set(unit) & set(time):
            raise FRTError(
                "unit= and time= must name different columns, as in Panel('state', 'year')."
            )

    def _cluster_names(self) -> tuple[str, ...]:
        return column_names("unit", self.unit)

    def _with_clusters(self, clusters: str | Sequence[str]) -> Self:
        return replace(self, unit=clusters)

    def _needs(self) -> Needs:
        unit, time = self._cluster_names(), column_names("time", self.time)
        groupings = (unit, time, column_names("blocks", self.blocks))
        return Needs(
            groupings=groupings, clusters=unit, time=time, before_dropping=True
        )

    def _apply(self, frame: Frame, seed: int) -> Mechanism:
        unit_names, time_names, block_names = self._needs().groupings
        units, times = frame.groupings[unit_names], frame.groupings[time_names]
        blocks = frame.groupings.get(block_names)
        if blocks and (split := units.varies(blocks.codes)).any():
            raise FRTError(
                f"The unit {units.describe(units.codes[split.argmax()])} lies in more than "
                f"one block of {blocks.name!r}. Name blocks that hold whole units; if labels "
                f"restart in each block, pass unit={[*block_names, *unit_names]}."
            )
        block = (blocks or Groups.single(frame.nobs)).codes
        whole = frame.assigned or frame
        wide = whole.groupings[unit_names]
        if any(wide.varies(variable.values).any() for variable in whole.variables):
            sampler, how = self._histories(frame, block)
        else:  # A date of adoption, or a group's dummy, stands for the history.
            sampler = Permutation(
                frame.variables, *discretise(frame.variables), block, units
            )
            how = f"permutes {frame.treatment}"
        drawn = Remark.PANEL(
            permutes=how,
            units=f"{units.count:,} units ({units.name})",
            within=within_blocks(blocks),
            periods=f"{times.count:,} periods ({times.name})",
        )
        x, notes = _centred(frame.x, times, blocks)
        if frozen := sampler.fixed_units:
            notes.append(Remark.SINGLE_HISTORY(units=counted(frozen, "unit")))
        assumes = Remark.ASSUMES_HISTORIES(within=" within blocks" if blocks else "")
        return Mechanism(
            sampler, x, (drawn,), units, blocks, notes, assumes=assumes, times=times
        )

    def _histories(self, frame: Frame, block: np.ndarray) -> tuple[Permutation, str]:
        """Lay out each unit's history, from all the rows that were assigned."""
        unit_names, time_names, _ = self._needs().groupings
        whole, units = frame.assigned or frame, frame.groupings[unit_names]
        wide, times = whole.groupings[unit_names], whole.groupings[time_names]
        used = frame.kept[whole.kept]
        histories = _by_period(whole, wide, times)[wide.codes[used][units.firsts()]]
        seen = ~np.isnan(histories[:, :, 0])
        how = f"permutes the histories of {frame.treatment}"
        if (seen != seen[0]).any():
            if (filled := _from_adoption(histories, seen)) is not None:
                histories = filled
                how = (
                    f"permutes the dates of adoption of {frame.treatment} (the panel is "
                    "unbalanced, so a date is the first period seen with it)"
                )
            else:
                pattern = _distinct_rows(seen)[1]
                block = block.astype(np.int64) * len(histories) + pattern[units.codes]
                how += ", between those seen in the same periods (the panel is unbalanced),"
        distinct, codes = _distinct_rows(
            np.nan_to_num(histories, posinf=np.inf, neginf=-np.inf)
        )
        scores = Direction(frame.treatment, _exposure(distinct)[codes][units.codes])
        sampler = HistoryPermutation(
            distinct,
            scores,
            codes=codes[units.codes],
            period=times.codes[used],
            blocks=block,
            units=units,
        )
        return sampler, how


def _by_period(frame: Frame, units: Groups, times: Groups) -> np.ndarray:
    """Give ``[unit, period, variable]``, with NaN where a unit is not seen."""
    require_room(
        units.count, times.count, f"the histories of {units.name} over {times.name}"
    )
    values = np.column_stack([variable.values for variable in frame.variables])
    histories = np.full((units.count, times.count, values.shape[1]), np.nan)
    histories[units.codes, times.codes] = values
    if (differs := (histories[units.codes, times.codes] != values).any(axis=1)).any():
        row = differs.argmax()
        raise FRTError(
            f"The treatment {frame.treatment} has several values for "
            f"{units.describe(units.codes[row])} in {times.describe(times.codes[row])}, so "
            "that unit has no single history. Name finer units or periods."
        )
    return histories


def _distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = values.reshape(len(values), -1)
    _, first, codes = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return values[first], codes.ravel()


def _from_adoption(histories: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """Fill the gaps in histories that switch once, all the same way, and never back."""
    values = np.unique(histories[seen])
    if histories.shape[2] > 1 or len(values) != 2:
        return None
    for before, after in (values, values[::-1]):
        adopted = np.logical_or.accumulate(histories[:, :, 0] == after, axis=1)
        if not (adopted & (histories[:, :, 0] == before)).any():
            return np.expand_dims(np.where(adopted, after, before), 2)
    return None


def _exposure(histories: np.ndarray) -> np.ndarray:
    """Score histories on one scale: the time since adoption, or their main way of differing."""
    finite = histories[np.isfinite(histories)]
    histories = histories.clip(finite.min() - 1, finite.max() + 1)
    totals = histories.sum(axis=(1, 2))
    if _from_adoption(histories, np.ones(histories.shape[:2], bool)) is not None:
        return totals
    moves = (histories - histories.mean(axis=1, keepdims=True)).reshape(
        len(histories), -1
    )
    moves -= moves.mean(axis=0)
    left, sizes, right = np.linalg.svd(moves, full_matrices=False)
    if sizes[0] <= 1e-9 * np.abs(finite).max():
        return totals
    # A high score is a history that rises.
    return left[:, 0] * np.copysign(1, right[0] @ np.arange(moves.shape[1]))


def _centred(
    x: Covariates, times: Groups, blocks: Groups | None
) -> tuple[Covariates, list[Note]]:
    """Add the effects of periods and blocks, unless the formula has them."""
    notes = []
    for name, factor in (("periods", times), ("blocks", blocks)):
        if factor is not None and not x.has_effects_of(factor):
            x = x.join(Covariates.of_groups(factor))
            notes.append(Remark.FIXED_EFFECTS(role=name, name=factor.name))
    return x, notes

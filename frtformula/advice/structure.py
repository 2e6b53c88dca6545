"""The units, periods and blocks that the data show, and the calls that name them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..arguments import column_names, listed
from ..assignment.base import Assignment
from ..assignment.designs.panel import Panel
from ..checks.dependence import Dependence, periods_of, treatment_codes
from ..checks.group_columns import CandidateGroups, GroupColumn
from ..checks.unit_effects import disagreement
from ..checks.units import coarser_units, holds_an_arm
from ..data.frame import Frame
from ..data.labels import is_named_as_id
from ..errors import Advice
from ..formula.written import spell_name
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..statistics.base import Statistic
from ..support import Feature

_MANY_GROUPS = 6
LEVELS_DIFFER = " The units differ in level, so each gets its fixed effect."


@dataclass(frozen=True)
class DataStructure:
    """A frame, the assignment and statistic that it was given, and the data around it."""

    frame: Frame
    design: Assignment
    statistic: Statistic | None
    candidates: CandidateGroups
    has_model_for_each: bool  # The user gave a list, or a formula.
    is_designed: bool  # The user named a known design.

    @cached_property
    def treatment(self) -> np.ndarray:
        """A number for each distinct treatment, on all rows."""
        return treatment_codes(self.frame.variables)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The same, on the rows of the candidates' sample."""
        return self.treatment[self.candidates.sample]

    def is_constant_in(
        self, *columns: GroupColumn, times: Groups | None = None
    ) -> bool:
        """Tell whether each cell of some columns, and of the `times`, has one treatment."""
        if (
            times is None
            and len(columns) == 1
            and columns[0].varies(self.sampled).any()
        ):
            return False
        parts = [*map(self.candidates.on_all_rows, columns), *filter(None, [times])]
        whole: list[Groups] = [part for part in parts if part is not None]
        if len(whole) < len(parts):
            return False
        return not reduce(Groups.crossed, whole).varies(self.treatment).any()

    def coarser(self, units: Groups, times: Groups | None = None) -> GroupColumn | None:
        """Find the coarsest column that holds whole `units`, and has one treatment history.

        `units` are on the sample, and `times` on all rows.
        """
        sample = self.candidates.sample
        periods = Groups.single(len(sample)) if times is None else times.take(sample)
        found = coarser_units(units, periods, self.sampled, self.candidates.columns)
        return next((g for g in found if self.is_constant_in(g, times=times)), None)

    def times(self, units: GroupColumn) -> list[GroupColumn]:
        """List the columns named as times with which `units` form a panel."""
        found = periods_of(units, self.sampled, self.candidates.columns)
        return [time for time in found if time.is_time]

    def panel(self) -> tuple[GroupColumn, GroupColumn] | None:
        """Find the units and periods of a panel, from the layout alone."""
        named = self.design._cluster_names() or self.frame.x.factors
        options = [g for g in self.candidates.columns if g.is_id or g.name in named]
        for units in sorted(options, key=lambda g: (g.name not in named, g.count)):
            if (times := self.times(units)) and not self.is_constant_in(units):
                return units, times[0]
        return None

    @property
    def _is_timed(self) -> bool:
        """Whether the treatment's term is made of several columns, as ``treat:post`` is."""
        written = self.frame.written
        return all(len(written.uses[term]) > 1 for term in written.treatment)

    def difference_in_differences(self) -> dict[str, Any] | None:
        """Give the changes to `Panel`, if the formula has the effects of units and periods."""
        if isinstance(self.design, Panel) or not self._is_timed:
            return None
        named = [g for g in self.candidates.columns if g.name in self.frame.x.factors]
        clusters = self.design._cluster_names()
        options = [g for g in self.candidates.columns if (g.name,) == clusters] or named
        for units, time in itertools.product(options, named):
            is_period = time.is_time or (clusters and not units.is_time)
            if (
                is_period
                and units is not time
                and units.crossed(time).count == len(units.codes)
            ):
                return self.panel_design(units, time.name)
        return None

    def _block_names(self) -> tuple[str, ...]:
        design = getattr(self.design, "design", self.design)
        return column_names("blocks", getattr(design, "blocks", None))

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """The codes of the design's blocks, on the sample."""
        blocks = self.frame.groupings.get(self._block_names())
        return blocks and blocks.codes[self.candidates.sample]  # type: ignore[return-value]

    def panel_design(
        self, units: GroupColumn, time: str | Sequence[str]
    ) -> dict[str, Any]:
        """Give the changes to `Panel`. It keeps the blocks, if they hold whole units."""
        blocks = self._block_names()
        if (
            self.blocks is None
            or units.varies(self.blocks).any()
            or units.name in blocks
        ):
            blocks = ()
        design = Panel(
            units.name, time, blocks[0] if len(blocks) == 1 else blocks or None
        )
        changes: dict[str, Any] = {"assignment": design}
        if self.statistic and Feature.HISTORIES not in self.statistic._support.features:
            changes["statistic"] = "auto"
        return changes

    def levels_differ(self, periods: Groups, units: GroupColumn) -> bool:
        """Tell whether the fixed effects of some units change the estimate.

        A few large units give the test little power, so those within them are tried too.
        """
        frame, seen = self.frame, periods.take(self.candidates.sample)
        finer = [
            g
            for g in self.candidates.columns
            if g.count > units.count
            and not g.varies(units.codes).any()
            and g.crossed(seen).count == len(g.codes) >= 2 * g.count
        ]
        x = frame.x.join(Covariates.of_groups(periods))
        whole = filter(None, map(self.candidates.on_all_rows, [units, *finer[:1]]))
        return any(disagreement(frame.w, frame.outcomes.y, x, own) for own in whole)

    def as_panel(self, message: str, units: GroupColumn, time: GroupColumn) -> Advice:
        """Suggest `Panel`, of the coarsest units that share a history."""
        frame, written = self.frame, self.frame.written
        periods = self.candidates.on_all_rows(time)
        if coarser := periods and self.coarser(units, periods):
            message += (
                f" Each {coarser.name} has one history, for every {units.name} in it."
            )
        units = coarser or units
        message += (
            f" Panel permutes treatment histories across {units.name}. It assumes that "
            "which unit got which history is as good as random."
        )
        cure = written.given([t for model in frame.models for t in model.fixed.labels])
        numbers = [
            n for g in (units, time) if (n := spell_name(g.name)) in cure.covariates
        ]
        numbers = [name for name in numbers if name.strip("`") not in frame.x.factors]
        cure = cure.given([f"C({name})" for name in numbers], numbers)
        fixed = {
            v.name
            for v in frame.variables
            for g in (units, time)
            if not g.varies(v.values[self.candidates.sample]).any()
        }
        uses = written.uses
        mains = [t for t in cure.treatment if len(uses[t]) == 1 and uses[t][0] in fixed]
        if 0 < len(mains) < len(cure.treatment):
            cure = cure.after_bar(mains)
            message += f" The main effects ({listed(mains)}) are then not tested."
        elif periods and self.levels_differ(periods, units):
            cure = cure.given([f"C({spell_name(units.name)})"])
            message += LEVELS_DIFFER
        return Advice(
            message, {"formula": str(cure), **self.panel_design(units, time.name)}
        )

    def as_clusters(self, message: str, groups: Groups, names: Sequence[str]) -> Advice:
        """Suggest clusters, if the design and the covariates leave room for them."""
        is_split = self.blocks is not None and groups.varies(self.blocks).any()
        width = max((len(m.covariates.names) for m in self.frame.models), default=0)
        if is_split or width + 2 >= groups.count:
            return Advice(
                f"{message} Name them in clusters=, with blocks that hold whole clusters, and "
                "fewer covariates than clusters in any model."
            )
        return Advice(
            message, {"clusters": names[0] if len(names) == 1 else list(names)}
        )

    def assigned_whole(self, found: list[Dependence]) -> GroupColumn | None:
        """Find many groups in each of which the treatment is constant: the plainest sign."""
        dependent, treatment, options = [own.groups for own in found], self.sampled, []
        for groups in self.candidates.columns:
            if groups.count < _MANY_GROUPS or 1.5 * groups.count > len(treatment):
                continue
            if not (groups.is_id or groups in dependent) or not self.is_constant_in(
                groups
            ):
                continue
            # A column with a level for each dose is only the treatment under another name.
            is_copy = len(np.unique(treatment)) == groups.count and not (
                groups in dependent and groups.count >= 12
            )
            if is_named_as_id(groups.name) or not (
                is_copy or holds_an_arm(groups, treatment)
            ):
                options.append(groups)
        best = min(options, key=lambda g: (not g.is_id, g.count), default=None)
        return best and (self.coarser(best) or best)

"""The kind of study that the data look like, and the call that suits it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import column_names, listed
from ..assignment.base import Assignment, SplitClusterError
from ..assignment.designs.panel import Panel
from ..checks.dependence import Dependence, periods_of, treatment_codes
from ..checks.group_columns import CandidateGroups, GroupColumn
from ..data.frame import Frame
from ..data.labels import is_named_as_id
from ..errors import Advice, FRTError
from ..formula.written import spell_name
from ..statistics.base import Statistic
from ..study.study import Study
from ..support import Feature
from .remedies import with_terms

_MANY_GROUPS = 6


@dataclass(frozen=True)
class DataStructure:
    """A frame, the assignment and statistic that it was given, and the data around it."""

    frame: Frame
    design: Assignment
    statistic: Statistic | None
    candidates: CandidateGroups
    has_model_for_each: bool  # The user gave a list, or a formula.

    @cached_property
    def treatment(self) -> np.ndarray:
        """A number for each distinct treatment, on all rows."""
        return treatment_codes(self.frame.variables)

    def is_constant_in(self, groups: GroupColumn) -> bool:
        """Tell whether each group has one treatment, on all rows."""
        if groups.varies(self.treatment[self.candidates.sample]).any():
            return False
        whole = self.candidates.on_all_rows(groups)
        return whole is not None and not whole.varies(self.treatment).any()

    def times(self, units: GroupColumn) -> list[GroupColumn]:
        """List the columns named as times with which `units` form a panel."""
        found = periods_of(
            units, self.treatment[self.candidates.sample], self.candidates.columns
        )
        return [time for time in found if time.is_time]

    def panel(self) -> tuple[GroupColumn, GroupColumn] | None:
        """Find the units and periods of a panel, from the layout alone."""
        named = self.design._cluster_names() or self.frame.x.factors
        options = [g for g in self.candidates.columns if g.is_id or g.name in named]
        for units in sorted(options, key=lambda g: (g.name not in named, g.count)):
            if (times := self.times(units)) and not self.is_constant_in(units):
                return units, times[0]
        return None

    def _blocks(self) -> tuple[str, ...]:
        design = getattr(self.design, "design", self.design)
        return column_names("blocks", getattr(design, "blocks", None))

    def as_panel(self, message: str, units: GroupColumn, time: GroupColumn) -> Advice:
        """Suggest `Panel`, with fixed effects of both, and every covariate kept."""
        frame, written, sample = self.frame, self.frame.written, self.candidates.sample
        names = [spell_name(g.name) for g in (units, time)]
        effects = [
            f"C({spell_name(g.name)})"
            for g in (units, time)
            if g.name not in frame.x.factors
        ]
        modelled = [term for model in frame.models for term in model.fixed.labels]
        cure = written.given(
            [*modelled, *effects], [n for n in names if f"C({n})" in effects]
        )
        message += (
            f" Panel permutes treatment histories across {units.name}. It assumes that "
            "which unit got which history is as good as random."
        )
        fixed = {
            v.name
            for v in frame.variables
            for g in (units, time)
            if not g.varies(v.values[sample]).any()
        }
        mains = [
            t
            for t in cure.treatment
            if len(written.uses[t]) == 1 and written.uses[t][0] in fixed
        ]
        if 0 < len(mains) < len(cure.treatment):
            cure = replace(
                cure, treatment=tuple(t for t in cure.treatment if t not in mains)
            )
            message += (
                f" The fixed effects absorb {listed(mains)}, which is no longer tested."
            )
        blocks, own = self._blocks(), frame.groupings.get(self._blocks())
        holds_units = own is not None and not units.varies(own.codes[sample]).any()
        if not holds_units or units.name in blocks:
            blocks = ()
        design = Panel(
            units.name, time.name, blocks[0] if len(blocks) == 1 else blocks or None
        )
        changes: dict[str, Any] = {"formula": str(cure), "assignment": design}
        if self.statistic and Feature.HISTORIES not in self.statistic._support.features:
            changes["statistic"] = "auto"
        return Advice(message, changes)

    def as_clusters(self, message: str, groups: GroupColumn) -> Advice:
        """Suggest clusters, if the design and the covariates leave room for them."""
        blocks = self.frame.groupings.get(self._blocks())
        is_split = (
            blocks is not None
            and groups.varies(blocks.codes[self.candidates.sample]).any()
        )
        width = max(
            (len(model.covariates.names) for model in self.frame.models), default=0
        )
        if is_split or width + 2 >= groups.count:
            return Advice(
                f"{message} Name them in clusters=, with blocks that hold whole clusters, and "
                "fewer covariates than clusters in any model."
            )
        return Advice(message, {"clusters": groups.name})

    def assigned_whole(self, found: list[Dependence]) -> GroupColumn | None:
        """Find many groups in each of which the treatment is constant: the plainest sign."""
        dependent = [own.groups for own in found]
        treatment = self.treatment[self.candidates.sample]
        options = []
        for groups in self.candidates.columns:
            if groups.count < _MANY_GROUPS or 1.5 * groups.count > len(treatment):
                continue
            if not (groups.is_id or groups in dependent) or not self.is_constant_in(
                groups
            ):
                continue
            # A column with a level for each dose is only the treatment under another name.
            is_copy = len(np.unique(treatment)) == groups.count and not is_named_as_id(
                groups.name
            )
            if not is_copy or (groups in dependent and groups.count >= 12):
                options.append(groups)
        return min(options, key=lambda g: (not g.is_id, g.count), default=None)


def dependent_rows(
    study: Study, structure: DataStructure, found: list[Dependence]
) -> Advice | None:
    """Say where the rows depend on each other, and how to redraw them together."""
    name = study.frame.treatment
    lead = (
        "Replicates redraw the rows one by one, so the p-value may be far too small: "
    )
    if whole := structure.assigned_whole(found):
        message = (
            f"{lead}{name} is constant within each {whole.name}, as if those were "
            "assigned whole."
        )
        return structure.as_clusters(message, whole)
    grouped = [own for own in found if own.groups is not None]
    if not grouped:
        return None
    worst = grouped[0]
    assert worst.groups is not None
    where = "over time " if worst.is_serial else ""
    message = (
        f"{lead}{name} and the outcome are both correlated {where}within {worst.groups.name}, "
        f"which multiplies the statistic's variance by about {worst.inflation:.1f}."
    )
    for own in sorted(grouped, key=lambda own: not (own.time and own.time.is_time)):
        assert own.groups is not None
        if times := [own.time] if own.time else structure.times(own.groups):
            return structure.as_panel(message, own.groups, times[0])
    if worst.groups.is_time and (panel := structure.panel()):
        return structure.as_panel(message, *panel)
    spelt = spell_name(worst.groups.name)
    if worst.is_serial or any(
        worst.groups.name in x.factors
        for x in (study.frame.x, *study.mechanism.modelled)
    ):
        cure = (
            "If the rows are periods, number them in a column, and use "
            f"Panel({worst.groups.name!r}, ...)."
        )
        return Advice(f"{message} {cure}")
    message += f" Fixed effects compare rows within each {worst.groups.name}."
    return Advice(message, with_terms(study, [f"C({spelt})"], less=[spelt]))


def serial_rows(frame: Frame, found: list[Dependence]) -> Advice | None:
    """Warn of dependence from row to row, which no column of the data explains."""
    if not found:
        return None
    return Advice(
        f"Replicates redraw the rows one by one, so the p-value may be far too small: "
        f"{frame.treatment} and the outcome are both correlated from each row to the "
        "next. Put the units that the rows belong to in the data, and name them in clusters= "
        "or Panel(). A single time series needs Custom(), with draws that keep its dependence."
    )


def explain(error: FRTError, structure: DataStructure | None) -> Advice:
    """Look in the data, if they are at hand, for why a design does not apply."""
    if structure is None:
        return Advice(str(error))
    if isinstance(error, SplitClusterError):
        return explain_split(error, structure)
    return explain_determined(str(error), structure)


def explain_determined(message: str, structure: DataStructure) -> Advice:
    """Name the likely study, when the covariates determine the treatment."""
    frame = structure.frame
    if not isinstance(structure.design, Panel) and (panel := structure.panel()):
        units, time = panel
        if time.varies(structure.treatment[structure.candidates.sample]).any():
            message += f" The data look like a panel of {units.name} over {time.name}."
            return structure.as_panel(message, units, time)
    for groups in structure.candidates.columns:
        if groups.name in frame.x.factors and structure.is_constant_in(groups):
            return Advice(
                f"{message} It is constant within each {groups.name}, whose fixed effects "
                "absorb it. In a panel, test the treatment that differs between units and "
                "changes over time, as in treat:post, with Panel(). If whole groups were "
                "assigned once, name them in clusters=, in place of their fixed effects."
            )
    given = [frame.x, *(model.fixed for model in frame.models)]
    w = structure.treatment
    for name, values in (item for x in given for item in x.sources.items()):
        (low, below), (above, high) = sorted(
            (part.min(), part.max()) for part in (values[w == w[0]], values[w != w[0]])
        )
        if below < above and low < below and above < high and len(np.unique(w)) == 2:
            return Advice(
                f"{message} It switches where {name} passes {(below + above) / 2:.4g}, as in a "
                "sharp regression discontinuity. No unit could have had the other treatment, "
                "unless those very near the cutoff are as good as randomized. Use a package "
                "for that design, such as rdrobust."
            )
    cure = "Leave out any covariate that is a copy or a consequence of the treatment."
    return Advice(f"{message} {cure}")


def explain_split(error: SplitClusterError, structure: DataStructure) -> Advice:
    """Find why the treatment varies within clusters: a panel, or labels that restart."""
    clusters = error.clusters
    values = error.variable.values
    names = structure.design._cluster_names()
    if (panel := structure.panel()) and (panel[0].name,) == names:
        return structure.as_panel(
            f"{error} It changes over {panel[1].name}, as in a panel.", *panel
        )
    nests = []
    for outer in filter(
        None, map(structure.candidates.on_all_rows, structure.candidates.columns)
    ):
        cells = clusters.crossed(outer)
        # A copy of the treatment, or a column that splits every row off, explains nothing.
        is_whole = not cells.varies(values).any() and outer.varies(values).any()
        if is_whole and 2 * cells.count <= len(values):
            nests.append((cells.count, outer.name))
    if nests:
        outer_name = min(nests)[1]
        return Advice(
            f"{error} It is constant once {outer_name!r} is known too, so the labels seem "
            f"to restart in each {outer_name}.",
            {"clusters": [outer_name, *names]},
        )
    return Advice(
        f"{error} If it changes over time, use Panel(unit, time). Otherwise check both "
        "columns, and name the units that were assigned as a whole."
    )

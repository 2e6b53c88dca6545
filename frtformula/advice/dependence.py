"""Rows or clusters that are redrawn on their own, though they were not assigned so."""

import numpy as np

from ..assignment.designs.panel import Panel
from ..checks.dependence import Dependence
from ..checks.group_columns import GroupColumn
from ..checks.units import (
    assigned_cells,
    has_pattern,
    histories,
    is_cohort,
    repeated_rows,
)
from ..data.frame import Frame
from ..data.labels import is_named_as_id
from ..errors import Advice
from ..formula.written import spell_name
from ..study.study import Study
from .remedies import with_terms
from .structure import LEVELS_DIFFER, DataStructure

_BY_ROW = "Replicates redraw the rows one by one, so the p-value may be far too small: "


def reused_rows(structure: DataStructure) -> Advice | None:
    """Query copies of rows, which no clusters can stand for."""
    frame, sample = structure.frame, structure.candidates.sample
    if isinstance(structure.design, Panel) or frame.outcomes.has_gaps:
        return None
    values = np.hstack([frame.outcomes.y[sample, :4], frame.x.matrix[sample, :8]])
    copies = repeated_rows(
        values, structure.sampled, structure.candidates.columns, structure.blocks
    )
    if copies is None:
        return None
    same = f"the same {copies.name}" if copies.name else "the same values"
    return Advice(
        f"Rows repeat: {same} can appear {copies.sizes().max():,} times, as a control does "
        "after matching with replacement. Replicates treat each copy as a new unit, so the "
        "p-value may be far too small, and clusters cannot mend that. Test the unmatched "
        "data, with the matching variables as covariates after the bar."
    )


def nested_units(study: Study, structure: DataStructure) -> Advice | None:
    """Query clusters, or a panel's units, that lie in larger units with one treatment."""
    frame, design, clusters = study.frame, structure.design, study.mechanism.clusters
    if clusters is None:
        return None
    times = frame.groupings.get(design._needs().time)
    if not (
        coarser := structure.coarser(clusters.take(structure.candidates.sample), times)
    ):
        return None
    message = (
        f"Replicates redraw each {clusters.name} on its own, so the p-value may be far too "
        f"small: {frame.treatment} is the same for every {clusters.name} in a "
        f"{coarser.name}, as if those were assigned whole."
    )
    if isinstance(design, Panel):
        changes = structure.panel_design(coarser, design.time)
        if times and structure.levels_differ(times, coarser):
            effects = [f"C({spell_name(coarser.name)})"]
            changes["formula"] = str(frame.written.given(effects))
            message += LEVELS_DIFFER
        return Advice(message, changes)
    return structure.as_clusters(message, coarser, [coarser.name])


def _in_cells(structure: DataStructure) -> Advice | None:
    """Query a treatment that is constant in the cells of some columns, as in a switchback."""
    treatment = structure.sampled
    for columns, cells in assigned_cells(treatment, structure.candidates.columns):
        if not structure.is_constant_in(*columns):
            continue
        names = [g.name for g in columns]
        message = (
            f"{_BY_ROW}{structure.frame.treatment} is constant within each combination of "
            f"{' and '.join(names)}"
        )
        units, *_, time = sorted(columns, key=lambda g: g.is_time)
        is_panel = len(columns) == 2 and time.is_time and not units.is_time
        if not is_panel or not has_pattern(units, time, treatment):
            message += ", as if those cells were assigned whole."
            return structure.as_clusters(message, cells, names)
        history = histories(units, time, treatment)
        if units.count >= 4 and history is not None and not is_cohort(units, history):
            return structure.as_panel(f"{message}, as in a panel.", units, time)
    return None


def _correlated(treatment: str, groups: GroupColumn, found: Dependence) -> str:
    where = "over time " if found.is_serial else ""
    return (
        f"{_BY_ROW}{treatment} and the outcome are both correlated {where}within "
        f"{groups.name}, which multiplies the statistic's variance by about "
        f"{found.inflation:.1f}."
    )


def dependent_rows(
    study: Study, structure: DataStructure, found: list[Dependence]
) -> Advice | None:
    """Say where the rows depend on each other, and how to redraw them together."""
    name = study.frame.treatment
    if whole := structure.assigned_whole(found):
        message = (
            f"{_BY_ROW}{name} is constant within each {whole.name}, as if those were "
            "assigned whole."
        )
        if structure.is_designed:
            message += (
                " If they were formed after the assignment, keep the call as it is."
            )
        return structure.as_clusters(message, whole, [whole.name])
    if advice := _in_cells(structure):
        return advice
    # A column that only restates the treatment explains nothing.
    grouped = [
        (own.groups, own)
        for own in found
        if own.groups is not None and own.groups.varies(structure.sampled).any()
    ]
    if not grouped:
        return None
    for units, own in sorted(
        grouped, key=lambda g: not (g[1].time and g[1].time.is_time)
    ):
        for time in [own.time] if own.time else structure.times(units):
            history = histories(units, time, structure.sampled)
            if units.is_id or history is None or not is_cohort(units, history):
                return structure.as_panel(_correlated(name, units, own), units, time)
    groups, worst = min(grouped, key=lambda g: not is_named_as_id(g[0].name))
    message = _correlated(name, groups, worst)
    if groups.is_time and (panel := structure.panel()):
        return structure.as_panel(message, *panel)
    given, spelt = (study.frame.x, *study.mechanism.modelled), spell_name(groups.name)
    if worst.is_serial or any(groups.name in x.factors for x in given):
        return Advice(
            f"{message} If the rows are periods, number them in a column, and use "
            f"Panel({groups.name!r}, ...)."
        )
    if any(spelt in x.sources for x in given):
        message += f" Fixed effects compare rows within each {groups.name}."
        return Advice(message, with_terms(study, [f"C({spelt})"], less=[spelt]))
    message += (
        f" If the treatment was assigned within each {groups.name}, or that is a confounder, "
        f"the call should say so, with assignment=Complete(blocks={groups.name!r}) or among "
        "the covariates."
    )
    if not is_named_as_id(groups.name):
        message += (
            f" If the treatment can change {groups.name}, leave the call as it is."
        )
    return Advice(message)


def serial_rows(frame: Frame, found: list[Dependence]) -> Advice | None:
    """Warn of dependence from row to row, which no column of the data explains."""
    if not any(own.groups is None for own in found):
        return None
    return Advice(
        f"{_BY_ROW}{frame.treatment} and the outcome are both correlated from each row to the "
        "next. Put the units that the rows belong to in the data, and name them in clusters= "
        "or Panel(). A single time series needs Custom(), with draws that keep its dependence."
    )

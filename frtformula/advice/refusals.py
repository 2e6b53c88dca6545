"""Why a design does not apply to the data, and the call that would."""

from ..assignment.base import SplitClusterError
from ..assignment.designs.panel import Panel
from ..errors import Advice, FRTError
from .structure import DataStructure
from .studies import discontinuity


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
    if cutoff := discontinuity(structure, is_determined=True, spares_times=True):
        return Advice(f"{message} {cutoff.message}")
    if not isinstance(structure.design, Panel) and (panel := structure.panel()):
        units, time = panel
        if time.varies(structure.sampled).any():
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
    if cutoff := discontinuity(structure, is_determined=True):
        return Advice(f"{message} {cutoff.message}")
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

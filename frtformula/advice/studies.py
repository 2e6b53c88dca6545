"""Kinds of study that the call tests as something else."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import betaln

from ..assignment.designs.complete import Complete
from ..assignment.designs.panel import Panel
from ..checks.association import association
from ..checks.group_columns import GroupColumn
from ..checks.unit_effects import disagreement
from ..data.labels import is_named_as_after, is_named_as_id, is_named_as_time
from ..errors import Advice
from ..formula.written import spell_name
from ..linear.covariates import Covariates
from ..report.table import figure
from ..sampling.support import has_two_values
from ..setting import Setting
from ..study.study import Study
from .structure import DataStructure

_MOST_COVARIATES = 60


def _cutoff(x: np.ndarray, w: np.ndarray) -> float | None:
    """Find where `w`, which has two values, switches along `x`, if it does so just once."""
    for rows in (slice(None, None, len(x) // 64 + 1), slice(None)):  # A few rows first.
        sides = [x[rows][arm] for arm in (w[rows] == w[0], w[rows] != w[0])]
        ranges = sorted((side.min(), side.max()) for side in sides if len(side))
        if len(ranges) == 2 and ranges[0][1] >= ranges[1][0]:
            return None
    if len(ranges) < 2:  # The column of an interaction can be constant.
        return None
    (low, below), (above, high) = ranges
    if low == below or above == high:
        return None
    return 0.0 if below <= 0 <= above else float(below + above) / 2


def discontinuity(
    structure: DataStructure, is_determined: bool = False, spares_times: bool = False
) -> Advice | None:
    """Query a treatment that is a step in a covariate, or in a column that has a trend.

    `is_determined` means that the covariates are known to fix the treatment. With
    `spares_times`, a step in whole numbers is not queried.
    """
    frame, design = structure.frame, structure.design
    given = [frame.x, *(model.fixed for model in frame.models)]
    covariates = [item for x in given for item in x.sources.items()][:_MOST_COVARIATES]
    redrawn = [
        (name, values)
        for name in {
            name for t in frame.written.treatment for name in frame.written.uses[t]
        }
        if (values := structure.candidates.numbers(name)) is not None
        and np.isfinite(values).all()
    ]
    is_panel = isinstance(design, Panel)
    for w in frame.w.T[len(frame.nuisance) :][:4]:
        if not has_two_values(w[:, None]):
            continue
        # In a small experiment, a covariate can split the arms by luck.
        clusters = frame.groupings.get(design._cluster_names())
        units = w if clusters is None else w[clusters.firsts()]
        count = int((units == units[0]).sum())
        luck = (len(units) + 1) * np.exp(betaln(count + 1, len(units) - count + 1))
        for name, x in redrawn + (covariates if is_determined or luck < 1e-6 else []):
            if is_named_as_id(name) or (cutoff := _cutoff(x, w)) is None:
                continue
            # In a panel, the period and the time since adoption are whole numbers.
            if (is_panel or spares_times) and not (x % 1).any():
                continue
            is_left_out = not frame.nuisance and name not in dict(covariates)
            if is_left_out and not _has_trend(structure, x, w):
                continue
            data, shown = structure.candidates.dataset, f"{cutoff:.4g}"
            if name in data.names and data.column(name).dtype.kind == "M":
                shown = str(np.datetime64(math.ceil(cutoff), "D"))
            return Advice(
                f"The treatment switches where {name} passes {shown}, as in a sharp "
                f"regression discontinuity, so this test takes any smooth trend in {name} "
                "for an effect. Only units very near the cutoff are as good as randomized. "
                "Keep the rows in a narrow window in which earlier measures are balanced, "
                f"and test them without {name} after the bar; or use a package for that "
                "design, such as rdrobust."
            )
    return None


def _has_trend(structure: DataStructure, x: np.ndarray, w: np.ndarray) -> bool:
    """Tell whether an outcome follows `x` on each side, unless `x` is a randomized dose."""
    if structure.is_designed:
        return False
    frame = structure.frame
    given = frame.x.join(Covariates.of_column("the step", w))
    return association(x[:, None], frame.outcomes.y, given).pvalue < 0.001


def _units_over(
    structure: DataStructure, group: str, after: np.ndarray
) -> GroupColumn | None:
    """Find the coarsest units that are in one group, and are seen before and after."""
    sample = structure.candidates.sample
    values = next(v.values for v in structure.frame.variables if v.name == group)[
        sample
    ]
    options = [
        g
        for g in structure.candidates.columns
        if g.is_id and g.count >= 4 and not g.varies(values).any()
        if (g.sums(1.0 * g.varies(after[sample])) > 0).mean() > 0.5
    ]
    return min(
        options, key=lambda g: (not is_named_as_id(g.name), g.count), default=None
    )


def difference_in_differences(structure: DataStructure) -> Advice | None:
    """Query ``y ~ treat * post``, which redraws the period and tests all three terms."""
    frame, written = structure.frame, structure.frame.written
    if isinstance(structure.design, Panel) or len(frame.variables) < 2:
        return None
    mains = {tuple(written.uses[t]): t for t in written.treatment}
    binary = [v for v in frame.variables if has_two_values(v.values[:, None])][:4]
    # Of two groups, as in a triple difference, the one that whole units are in was treated.
    pairs = sorted(
        itertools.permutations(binary, 2),
        key=lambda pair: _units_over(structure, pair[0].name, pair[1].values) is None,
    )
    for group, after in pairs:
        is_crossed = any({*uses} == {group.name, after.name} for uses in mains)
        products = [
            v.name
            for v in binary
            if np.array_equal(v.values, group.values * after.values)
        ]
        if not (is_crossed or products) or not {(group.name,), (after.name,)} <= {
            *mains
        }:
            continue
        units = _units_over(structure, group.name, after.values)
        time = next(
            (
                g.name
                for g in structure.candidates.columns
                if g.is_time
                and not g.varies(after.values[structure.candidates.sample]).any()
            ),
            None,
        )
        # A factor of an experiment may be named for a time too.
        is_time = is_named_as_after(after.name) or (
            not structure.is_designed and (time or is_named_as_time(after.name))
        )
        if not is_time and not (units and (time or units.sizes().max() == 2)):
            continue
        own = [mains[group.name,], mains[after.name,]]
        # A triple difference tests only the product of all three. Its group comes first.
        crossed = [uses for uses in mains if {group.name, after.name} <= {*uses}]
        highest = [uses for uses in crossed if len(uses) == max(map(len, crossed))]
        tested = [
            ":".join([own[0], *(f for f in mains[uses].split(":") if f != own[0])])
            for uses in highest
        ]
        others = [
            term
            for uses, term in mains.items()
            if uses not in highest and not (len(uses) == 1 and uses[0] in products)
        ]
        cure = replace(
            written.given([*own, *others]), treatment=tuple(tested or [":".join(own)])
        )
        message = (
            f"This looks like a difference in differences. As typed, {after.name} is redrawn "
            "as if it had been assigned, and the main effects are tested too, so a gap "
            "between the groups or the periods gives a small p-value. Test the interaction "
            f"alone, unless {after.name} is a factor that was randomized too."
        )
        changes: dict[str, Any] = {"formula": str(cure), "assignment": Complete()}
        if units is None:
            message += (
                " The call below takes the rows to be independent. If units are seen "
                "twice, or were treated in groups, name them in Panel(unit, time)."
            )
        else:
            changes |= structure.panel_design(units, time or after.name)
        return Advice(message, changes)
    return None


def without_unit_effects(study: Study, setting: Setting) -> Advice | None:
    """Query a panel whose estimate rests on differences in level between the units."""
    units, fit, frame = study.mechanism.clusters, setting.fit, study.frame
    if not isinstance(study.assignment, Panel) or units is None or frame.received:
        return None
    if study.estimand:  # It compares changes, so levels cancel.
        return None
    if not (found := disagreement(fit.w, fit.unshifted, fit.x, units)):
        return None
    effects = ":".join(f"C({spell_name(n)})" for n in study.assignment._cluster_names())
    return Advice(
        f"The units' levels of {setting.outcomes[found.outcome]} differ with their treatment "
        "histories by more than chance, so the histories are not as good as random for the "
        f"levels. The coefficient of {frame.terms[found.term]} is {figure(found.pooled)} as "
        f"typed, and {figure(found.within)} with unit fixed effects, which compare each "
        f"{units.name} with itself.",
        {"formula": str(frame.written.given([effects]))},
    )

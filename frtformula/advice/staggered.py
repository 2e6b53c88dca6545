"""Staggered adoption, where two-way fixed effects can mislead."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import listed
from ..checks.staggered import noisier_lone_units, two_way_bias
from ..data.frame import Frame
from ..dtypes import as_days
from ..errors import Advice, DataWarning, Refusal
from ..estimators.adoption import AdoptionPanel, adoption_by_code, adoption_by_unit
from ..estimators.base import Estimator
from ..estimators.choose import least_squares
from ..estimators.population import Estimand
from ..estimators.staggered import Staggered
from ..formula.written import spell_name
from ..report.table import figure
from ..sampling.support import has_two_values
from ..setting import Setting
from ..study.study import Study
from .structure import DataStructure


def adoption_panel(frame: Frame, setting: Setting) -> tuple[AdoptionPanel, str] | None:
    """Lay out a panel in which units adopt for good; give the term that marks the treated.

    That is the formula's own, or it follows from the dates of an event study.
    """
    times, replicates = setting.times, setting.replicates
    if times is None or setting.clusters is None or replicates.by_unit:
        return None
    if (by_code := adoption_by_code(setting)) is not None:
        adoption = adoption_by_unit(setting, by_code)
        return AdoptionPanel(setting, adoption), frame.written.treatment[0]
    is_event_study = all(t.startswith(("i(", "C(")) for t in frame.written.treatment)
    if not is_event_study or len(frame.variables) > 1:
        return None
    name, values = (
        spell_name(frame.variables[0].name),
        frame.variables[0].values[replicates.used],
    )
    if (levels := frame.variables[0].labels) is not None:
        if not all(isinstance(level, int | float) for level in levels):
            return None
        values = np.take(levels, values.astype(np.intp))
    if setting.clusters.varies(values).any():  # It is the time since adoption.
        treated, term = values >= 0, f"I({name} >= 0)"
    else:
        labels = pd.Series(times.labels)
        is_compared = times.name in frame.written.uses[frame.written.treatment[0]]
        if labels.dtype.kind not in "iufM" or not is_compared:
            return None
        dates = (as_days(labels) if labels.dtype.kind == "M" else labels).to_numpy(
            float
        )
        treated, term = (
            dates[times.codes] >= values,
            f"I({spell_name(times.name)} >= {name})",
        )
        if not np.isin(values, dates).any():
            return None
    adoption, unit = (
        np.full(replicates.sampler.units, times.count),
        replicates.unit_of_row,
    )
    np.minimum.at(adoption, unit[treated], times.codes[treated])
    if (treated != (times.codes >= adoption[unit])).any() or not 0 < treated.mean() < 1:
        return None
    return AdoptionPanel(setting, adoption), term


def _to_the_att(
    frame: Frame, panel: AdoptionPanel, term: str
) -> tuple[str, dict[str, Any]]:
    """Give a sentence on any covariates that the ATT must drop, and the changes to it."""
    written, varying = frame.written, panel.covariates[1]
    redrawn = {variable.name for variable in frame.variables}
    nuisance = [t for t in written.covariates if redrawn & {*written.uses[t]}]
    # A covariate's own course over time is what the ATT allows any fixed covariate.
    kept, lost, time = [], [], spell_name(panel.times.name)
    for own in varying:
        factors = re.split(r":(?![^(]*\))", own)
        rest = [f for f in factors if f not in (time, f"C({time})")]
        is_unit = (
            panel.setting.clusters
            and panel.setting.clusters.name in written.uses.get(own, ())
        )
        if rest and rest != factors and not is_unit:
            kept.append(":".join(rest))
        else:
            lost.append(own)
    cure = replace(written, treatment=(term,)).given(kept, [*varying, *nuisance])
    changes = {"formula": str(cure), "estimand": "ATT", "statistic": "auto"}
    words = f" It cannot adjust for {listed(lost)}, so judge whether that matters here."
    return words * bool(lost), changes


def require_adoption(
    estimand: Estimand, frame: Frame, setting: Setting, units: Sequence[str]
) -> None:
    """Refuse another estimand in a panel, or leads and lags, with the call that works."""
    is_dose = not has_two_values(setting.fit.w)
    is_one_term = estimand is Estimand.ATT and setting.fit.whole.terms == 1
    if frame.received or (is_one_term and not is_dose):
        return
    if (found := adoption_panel(frame, setting)) is None:
        if estimand is Estimand.ATT and not is_one_term:
            return
        message = (
            "In a panel, estimand= needs a treatment that is off and then stays on"
            f"{', as in I(dose > 0)' if is_dose else ''}. For the slope of a dose, or for "
            "other histories, compare each unit with itself by two-way fixed effects."
        )
        effects = ":".join(f"C({spell_name(name)})" for name in units)
        formula = str(frame.written.given([effects]))
        raise Refusal(Advice(message, {"formula": formula, "estimand": None}))
    words, changes = _to_the_att(frame, *found)
    message = (
        "A panel shows the effect on the treated, through the one term that switches on at "
        "adoption. Its effects(by='event') then gives the leads and lags."
    )
    raise Refusal(Advice(message + words, changes))


def misleading_two_way(study: Study, setting: Setting) -> Advice | None:
    """Query two-way fixed effects that are far from the cohorts' own effects."""
    frame = study.frame
    if (
        study.estimand
        or frame.received
        or frame.outcomes.first("nominal", "survival", "ratio")
    ):
        return None
    if not (found := adoption_panel(frame, setting)) or not (
        bias := two_way_bias(found[0])
    ):
        return None
    words, changes = _to_the_att(frame, *found)
    estimate = least_squares(setting).estimates[bias.term, bias.outcome]
    outcome = setting.outcomes[bias.outcome]
    if setting.fit.whole.terms == 1:
        message = (
            f"Adoption is staggered, and the effect on {outcome} varies, so two-way fixed "
            f"effects use treated units as controls. That moves their estimate of "
            f"{figure(estimate)} by about {figure(bias.shift)}. estimand='ATT' compares only "
            "with the units that are not yet treated."
        )
    else:
        message = (
            f"Adoption is staggered, and the cohorts' effects on {outcome} differ. That moves "
            f"the coefficient of {frame.terms[bias.term]} by about {figure(bias.shift)}, and "
            "can make leads appear where nothing happened. With estimand='ATT', "
            "effects(by='event') gives the event study, and check() tests the earlier trends."
        )
    return Advice(message + words, changes)


def panel_doubts(estimator: Estimator) -> Iterator[Advice]:
    """Warn of covariates that some comparisons cannot use, and of periods that sort oddly."""
    if not isinstance(estimator, Staggered):
        return
    if (share := estimator.panel.unadjusted_share) > 0.02:
        yield Advice(
            f"For {share:.0%} of the treated unit-periods, the controls are too few or too "
            "unlike them to fit the covariates, so those are not fully adjusted. Use fewer "
            "covariates or larger blocks, or leave such units out with Panel(blocks=...)."
        )
    if ratio := noisier_lone_units(estimator.panel, estimator.setting.fit.unshifted):
        yield Advice(
            "The units that adopt alone in their period have changes with about "
            f"{ratio:.1f} times the variance of the others'. A cohort of one unit borrows the "
            "others' variance, so the intervals are too narrow and the p-value too small. "
            "Compare it with units of like size, or give the outcome as a rate or a log."
        )
    labels = estimator.panel.times.labels.tolist()
    if all(isinstance(label, str) for label in labels) and labels == sorted(labels):
        padded = [
            re.sub(r"\d+", lambda own: own[0].zfill(20), label) for label in labels
        ]
        if padded != sorted(padded) or not all(
            re.match(r"\D*\d{4}|\D*\d+$", t) for t in labels
        ):
            yield Advice(
                f"The periods are text, and are taken in the order {listed(labels, 12)}. If "
                "that is wrong, give them as numbers, dates or an ordered Categorical.",
                category=DataWarning,
            )


def require_panel(structure: DataStructure) -> None:
    """Refuse an estimand for a difference in differences that does not name its panel."""
    if not structure.frame.received and (
        changes := structure.difference_in_differences()
    ):
        message = (
            "The average effect of a difference in differences needs its panel named."
        )
        raise Refusal(Advice(message, {**changes, "estimand": "ATT"}))

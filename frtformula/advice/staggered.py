"""Staggered adoption, where two-way fixed effects can mislead."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import listed
from ..checks.staggered import two_way_bias
from ..data.frame import Frame
from ..dtypes import as_days
from ..errors import Advice, Refusal
from ..estimators.adoption import AdoptionPanel, adoption_by_code, adoption_by_unit
from ..estimators.choose import least_squares
from ..estimators.population import Estimand
from ..formula.written import spell_name
from ..report.table import figure
from ..setting import Setting
from ..study.study import Study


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
    if not is_event_study or len(frame.variables) > 1 or frame.variables[0].labels:
        return None
    name, values = (
        spell_name(frame.variables[0].name),
        frame.variables[0].values[replicates.used],
    )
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
    cure = replace(written, treatment=(term,)).given([], [*varying, *nuisance])
    changes = {"formula": str(cure), "estimand": "ATT", "statistic": "auto"}
    words = f" It cannot adjust for {listed(varying)}, which changes over time."
    return words * bool(varying), changes


def require_adoption(estimand: Estimand, frame: Frame, setting: Setting) -> None:
    """Refuse another estimand in a panel, or leads and lags, with the call that works."""
    if frame.received or (estimand is Estimand.ATT and setting.fit.whole.terms == 1):
        return
    if (found := adoption_panel(frame, setting)) is None:
        if estimand is Estimand.ATT:
            return
        changes: Mapping[str, Any] = {"estimand": None}
        raise Refusal(
            Advice("A panel with these treatment histories has no estimand.", changes)
        )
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
            f"effects use treated units as controls. They give {figure(estimate)}, where "
            f"comparisons with the not yet treated give about {figure(estimate - bias.shift)}. "
            "estimand='ATT' makes only those comparisons."
        )
    else:
        message = (
            f"Adoption is staggered, and the cohorts' effects on {outcome} differ. That moves "
            f"the coefficient of {frame.terms[bias.term]} by about {figure(bias.shift)}, and "
            "can make leads appear where nothing happened. With estimand='ATT', "
            "effects(by='event') gives the event study, and check() tests the earlier trends."
        )
    return Advice(message + words, changes)

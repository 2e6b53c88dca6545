"""Every doubt about a test that has run."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..assignment.designs.panel import Panel
from ..checks.dependence import Dependence, find_dependence
from ..checks.finding import Check, Finding
from ..checks.trial import trial_findings
from ..engine.counting import Tally, undefined_note
from ..engine.ranges import Options
from ..errors import Advice, FRTError
from ..statistics.average import PanelAverage
from ..study.study import Study
from ..support import Feature
from .averages import (
    constant_effect_in_doubt,
    other_doubts,
    reversed_arms,
    unsupported_population,
)
from .columns import arms_as_numbers, missing_covariates
from .dependence import dependent_rows, nested_units, reused_rows, serial_rows
from .other_packages import (
    arms_as_covariates,
    counts_as_weights,
    covariate_as_treatment,
    identifier_as_number,
    instrument_after_bar,
    product_as_treatment,
)
from .refusals import explain_determined
from .remedies import misfit
from .repair import Analysis, Rebuild, repair
from .staggered import misleading_two_way
from .statistic import (
    overfitted_logs,
    signed_statistic,
    unequal_clusters,
    unstudentised_nuisance,
)
from .structure import DataStructure
from .studies import difference_in_differences, discontinuity, without_unit_effects
from .trial import gross_imbalance, threats

# Of groups of outcomes with their own models, so many are checked for dependent rows.
_MOST_GROUPS = 4
_MOST_DOUBTS = 4


def review(
    typed: Analysis,
    ran: Sequence[Analysis],
    tested: Sequence[tuple[Analysis, Tally]],
    rebuild: Rebuild,
    options: Options,
) -> tuple[list[Finding], list[Advice]]:
    """List the findings and the warnings of the analyses that `ran`, adapted or as `typed`.

    `tested` has those analyses on each outcome's own rows, with their counts.
    """
    study, structure = typed.study, typed.structure
    frame, mechanism = study.frame, study.mechanism
    tallies = [tally for _, tally in tested]
    warnings = [*ran[0].warnings]
    undefined = (
        words for words, is_serious in map(undefined_note, tallies) if is_serious
    )
    warnings += map(Advice, itertools.islice(undefined, 1))
    clusters = study.assignment._cluster_names()
    trial = trial_findings(frame, mechanism, typed.evaluator.setting, clusters)
    if structure is None:
        warnings += threats(study, trial)
        if Feature.LARGE_TABLE in study.features:
            warnings += other_doubts(study, typed.evaluator)
        return trial, warnings
    if mechanism.is_separated:
        cure = product_as_treatment(frame, mechanism)
        cure = cure or explain_determined(mechanism.warnings[0].message, structure)
        cure = _followed_through(cure, study, rebuild) or cure
        return [Finding(Check.OVERLAP, np.nan, 0.0, True)], [cure]
    found, is_by_row = [], not (mechanism.clusters or mechanism.assumes)
    for own in ran[:_MOST_GROUPS] if is_by_row else ():
        setting = own.evaluator.setting
        found += find_dependence(setting, structure.candidates, structure.is_designed)
    advised = _cures(typed, ran, tested, found, rebuild, options)
    cures = [
        *filter(None, (_followed_through(c, study, rebuild) for c in advised if c))
    ]
    changes = {name: value for cure in cures for name, value in cure.changes.items()}
    is_panel = isinstance(changes.get("assignment"), Panel)
    # The trial's checks took the units of assignment to be as typed.
    if not (is_panel or {"clusters", "weights"} & {*changes}):
        warnings += threats(study, trial)
    warnings += filter(None, [signed_statistic(tested[0][0].evaluator)])
    doubts = (d for own, _ in tested for d in other_doubts(own.study, own.evaluator))
    warnings += [*{d.message: d for d in doubts}.values()][:_MOST_DOUBTS]
    dependence = [
        Finding(Check.DEPENDENCE, max(d.pvalues), d.inflation, True) for d in found
    ]
    return _worst(ran) + dependence[:1] + trial, [*cures, *warnings]


def _cures(
    typed: Analysis,
    ran: Sequence[Analysis],
    tested: Sequence[tuple[Analysis, Tally]],
    found: list[Dependence],
    rebuild: Rebuild,
    options: Options,
) -> Iterator[Advice | None]:
    """Yield the doubts about the call, and stop at one that makes the later ones moot.

    A formula that is misread has no units to check, and the wrong units fit no model.
    """
    study, structure, first = typed.study, typed.structure, tested[0][0]
    frame, mechanism, setting = study.frame, study.mechanism, typed.evaluator.setting
    assert structure is not None
    if misread := (
        instrument_after_bar(study)
        or counts_as_weights(study, structure.candidates)
        or difference_in_differences(structure)
        or covariate_as_treatment(frame, structure.has_model_for_each)
        or discontinuity(structure)
        or (reused_rows(structure) if frame.origin is None else None)
    ):
        yield misread
        return
    is_by_row = not (mechanism.clusters or mechanism.assumes)
    yield (dependent := dependent_rows(study, structure, found) if is_by_row else None)
    if dependent and dependent.changes:
        return
    if redesign := (
        nested_units(study, structure)
        or without_unit_effects(study, setting)
        or misleading_two_way(study, first.evaluator.setting)
        or _two_way_by_clusters(study, structure, rebuild)
        or product_as_treatment(frame, mechanism)
        or arms_as_covariates(study)
    ):
        yield redesign
        return
    yield reversed_arms(first.study, first.evaluator)
    yield missing_covariates(study, structure.candidates.dataset, rebuild)
    overlap = (unsupported_population(part.study, part.evaluator) for part, _ in tested)
    misfits = (_misspecified_model(analysis, rebuild) for analysis in ran)
    # These are causes of one thing, replicates that are unlike the data, so one is named.
    unlike = (
        _first(overlap)
        or identifier_as_number(study, setting.all_covariates)
        or _first(misfits)
    )
    if not (unlike or dependent):
        unlike = gross_imbalance(study, setting) or serial_rows(frame, found)
    yield unlike
    yield (as_numbers := arms_as_numbers(first.study, first.evaluator.setting, rebuild))
    if not (dependent or unlike or as_numbers):
        yield _first(_on_statistic(*part, options) for part in tested[:_MOST_GROUPS])


def _two_way_by_clusters(
    study: Study, structure: DataStructure, rebuild: Rebuild
) -> Advice | None:
    """Make the same query of a panel whose dates are permuted by `Complete`."""
    if Feature.ROW_TERMS not in study.features or not study.mechanism.clusters:
        return None
    if changes := structure.difference_in_differences():
        with contextlib.suppress(FRTError):
            cured = rebuild({**changes, "clusters": None})
            if found := misleading_two_way(cured.study, cured.evaluator.setting):
                return replace(found, changes={**changes, **found.changes})
    return None


def _followed_through(cure: Advice, study: Study, rebuild: Rebuild) -> Advice | None:
    """Go on to the ATT, if a cure leads to two-way fixed effects that would mislead."""
    changes = cure.changes
    is_panel = isinstance(changes.get("assignment", study.assignment), Panel)
    if not changes or not is_panel or {"data", "estimand"} & {*changes}:
        return cure
    if study.estimand:
        changes = {**changes, "estimand": "ATT" if study.estimand != "LATE" else None}
    try:
        cured = rebuild(changes)
    except FRTError:
        if isinstance(study.statistic, PanelAverage):  # The call as typed does work.
            return None
        return (
            replace(cure, changes={**changes, "estimand": None})
            if study.estimand
            else cure
        )
    if further := misleading_two_way(cured.study, cured.evaluator.setting):
        return replace(
            cure,
            message=f"{cure.message} {further.message}",
            changes={**changes, **further.changes},
        )
    return replace(cure, changes=changes) if study.estimand else cure


def _first(doubts: Iterable[Advice | None]) -> Advice | None:
    return next(filter(None, doubts), None)


def _worst(analyses: Sequence[Analysis]) -> list[Finding]:
    """Give, for each check of the models, the finding that is most in doubt."""
    by_check: dict[Check, list[Finding]] = {}
    for finding in (f for own in analyses for f in own.findings):
        by_check.setdefault(finding.check, []).append(finding)
    return [
        min(own, key=lambda f: (not f.failed, not f.minor, f.pvalue))
        for own in by_check.values()
    ]


def _on_statistic(ran: Analysis, tally: Tally, options: Options) -> Advice | None:
    return (
        unstudentised_nuisance(ran.evaluator)
        or overfitted_logs(ran.study, ran.evaluator)
        or unequal_clusters(ran.evaluator, tally.pvalues, options)
        or constant_effect_in_doubt(ran.study, ran.evaluator)
    )


def _misspecified_model(analysis: Analysis, rebuild: Rebuild) -> Advice | None:
    """Try the cure before advising it, so that one paste ends the warning."""
    if not analysis.fails:
        return None
    repaired = repair(analysis, rebuild, adapts=False)
    changes = {} if repaired is analysis else dict(repaired.changes)
    return misfit(analysis.study.frame.treatment, analysis.findings, changes)

"""From the arguments of `frt` to its result: read, check, fit, adapt, count and review."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .advice.adapt import adapt
from .advice.call import Call
from .advice.refusals import explain
from .advice.repair import Analysis
from .advice.review import review
from .advice.staggered import require_adoption, require_panel
from .advice.structure import DataStructure
from .assignment.base import Mechanism, SplitClusterError
from .assignment.choose import Request
from .assignment.designs.panel import Panel
from .checks.model import ModelChecks
from .data.frame import Frame, Needs
from .engine.counting import KEPT, count
from .engine.ranges import Options, start
from .errors import Advice, FRTError, Refusal
from .estimators.choose import estimator_support
from .estimators.population import Estimand
from .notes import Remark
from .partitioned.reader import PartitionReader
from .reading import TableReader
from .results.adaptation import Adaptation
from .results.result import FRTResult
from .results.stored import OutcomeGroup
from .sampling.replicates import Subset
from .statistics.average import Average, PanelAverage
from .statistics.base import Evaluator
from .statistics.choose import (
    average_statistic,
    choose_estimand,
    choose_statistic,
    default_statistic,
    evaluate,
)
from .statistics.posterior import Posterior
from .statistics.stacked import Stacked, StackedEstimator
from .study.equal_rows import with_cells
from .study.expected import with_expected_treatment
from .study.features import of_arguments, of_design, of_formula
from .study.fitting import DeterminedError, observe
from .study.study import Plan, Study
from .support import Feature, check_support, is_supported

Reader = TableReader | PartitionReader


def analyse(
    call: Call, reader: Reader, plan: Plan, options: Options, warnings: list[Advice]
) -> FRTResult:
    """Run a call. Doubts are added to `warnings` as they arise."""
    typed = _prepare(call.arguments, reader, plan, warnings)
    if isinstance(reader, TableReader):  # An outcome on its own keeps the shared rows.
        reader = replace(reader, among=typed.study.frame.kept)

    def rebuild(changes: Mapping[str, Any]) -> Analysis:
        return _prepare({**call.arguments, **changes}, reader, plan, [])

    analyses = [typed]
    if call.arguments["adapt"] and call.arguments["assignment"] is None:
        analyses = adapt(typed, rebuild)
    tested = [part for own in analyses for part in _on_own_rows(own)]
    groups = [_group(own, typed, call) for own in tested]
    study, evaluator = tested[0].study, tested[0].evaluator
    if len(groups) > 1 or typed.study.frame.outcomes.has_gaps:
        study, evaluator = typed.study, _side_by_side(groups, typed)
    with start(evaluator, options) as engine:
        run = count(evaluator, engine, KEPT)
    if evaluator.setting.source.is_remote:
        _ = evaluator.estimator.std_errors  # Their pass must see the data as they are.
    tallies = [run.tally.take(group.places) for group in groups]
    findings, doubts = review(
        typed, analyses, [*zip(tested, tallies, strict=True)], rebuild, options
    )
    warnings += doubts
    shown = tuple(map(call.message, warnings))
    return FRTResult(study, evaluator, options, run, findings, shown, tuple(groups))


def _on_own_rows(analysis: Analysis) -> Iterator[Analysis]:
    """Split an analysis by the rows in which its outcomes are observed."""
    outcomes = analysis.study.frame.outcomes
    if not outcomes.has_gaps:
        yield analysis
        return
    patterns: dict[bytes, list[int]] = {}
    for k, outcome in enumerate(outcomes.tested):
        patterns.setdefault(np.asarray(outcome.observed).tobytes(), []).append(k)
    for places in patterns.values():
        yield _observed(analysis, places)


def _observed(analysis: Analysis, places: Sequence[int]) -> Analysis:
    """Keep some outcomes that are observed in the same rows, and only those rows."""
    study, whole = analysis.study, analysis.study.frame
    frame, subset = replace(whole, outcomes=whole.outcomes.select(places)), None
    name = frame.outcomes.names[0]
    if (observed := frame.outcomes.tested[0].observed) is not None:
        subset = Subset(np.flatnonzero(observed))
        frame = frame.take(subset.rows)
    if not np.ptp(frame.w, axis=0).any():
        raise FRTError(
            f"{name!r} is observed in only one arm of {whole.treatment}, so there is "
            "nothing to compare it with. Leave it out of the formula."
        )
    try:
        frame, setting, _ = observe(frame, study.mechanism, study, subset=subset)
        if frame.terms != whole.terms:
            raise FRTError(
                f"It is missing for a whole arm of {whole.treatment}, or its rows cannot "
                "tell the terms apart."
            )
        evaluator = evaluate(study.statistic, setting, frame.outcomes.tested)
    except FRTError as error:
        raise FRTError(
            f"{name!r} cannot be tested on its {frame.nobs:,} rows. {error} Leave it out, or "
            "test it on its own."
        ) from None
    return replace(analysis, study=replace(study, frame=frame), evaluator=evaluator)


def _group(ran: Analysis, typed: Analysis, call: Call) -> OutcomeGroup:
    """Keep what a result needs of an analysis, and how it differs from the one typed."""
    frame, adaptation = typed.study.frame, None
    place = {name: k for k, name in enumerate(frame.outcomes.names)}
    places = [place[name] for name in ran.study.frame.outcomes.names]
    if ran.is_adapted:
        plain, columns = typed.evaluator.estimator, frame.outcomes.columns(places)
        if frame.outcomes.has_gaps:
            plain, columns = (
                _observed(typed, places).evaluator.estimator,
                [*range(len(columns))],
            )
        adaptation = Adaptation(
            formula=frame.formula,
            terms=ran.terms,
            studentised="statistic" in ran.changes,
            call=call.text({**ran.changes, "adapt": False}),
            effects=frame.effects,
            estimates=plain.estimates[:, columns],
            std_errors=plain.std_errors[:, columns],
        )
    return OutcomeGroup(ran.study, ran.evaluator, places, adaptation)


def _side_by_side(groups: list[OutcomeGroup], typed: Analysis) -> Evaluator:
    """Score all groups of outcomes in one run of the engine."""
    setting, outcomes = typed.evaluator.setting, typed.study.frame.outcomes
    parts, places = [g.evaluator for g in groups], [g.places for g in groups]
    estimators = [part.estimator for part in parts]
    estimator = StackedEstimator(setting, estimators, [*map(outcomes.columns, places)])
    return Stacked(setting, parts, places, estimator)


def _for_an_average(frame: Frame, mechanism: Mechanism) -> tuple[Frame, Mechanism]:
    """Adjust for what a rerandomization balanced, or the variance would be too large.

    Blocks and probabilities become weights, so the notes on them as covariates go.
    """
    if mechanism.balanced:
        frame = replace(frame, x=frame.x.join(mechanism.balanced))
    if (units := mechanism.clusters) and mechanism.times and frame.nuisance:
        # In treat:post | treat, the group's own level cancels, as a unit's does.
        first = len(frame.nuisance)
        if not units.varies(frame.w[:, :first]).any():
            frame = frame.with_columns([*range(first, frame.w.shape[1])])
    joined = Remark.FIXED_EFFECTS, Remark.PROBABILITY
    notes = [note for note in mechanism.notes if note.kind not in joined]
    return frame, replace(mechanism, notes=notes)


def _prepare(
    arguments: Mapping[str, Any],
    reader: Reader,
    plan: Plan,
    warnings: list[Advice],
) -> Analysis:
    """Prepare a call's statistic. Its support is checked before each step that costs."""
    named = choose_statistic(arguments["statistic"])
    request = Request.of(arguments["assignment"]).in_clusters(arguments["clusters"])
    features = {**reader.features, **of_arguments(arguments)}
    statistic = (named or Posterior())._support
    if estimand := choose_estimand(arguments["estimand"], arguments["received"]):
        if named is not None:
            check_support({Feature.ESTIMAND: ()}, [statistic])
        statistic = Average(estimand)._support
        if any(isinstance(design, Panel) for design in request.named):
            own = statistic.features | PanelAverage()._support.features
            statistic = statistic._replace(features=own)
    parts = [reader.support, *(design._support for design in request.named), statistic]
    check_support(features, parts)

    needs = request.needs() + Needs(
        weights=arguments["weights"],
        received=arguments["received"],
        allows_nominal=is_supported({**features, Feature.NOMINAL: ("", "")}, parts),
        allows_row_terms=not estimand
        and is_supported({**features, Feature.ROW_TERMS: ()}, parts),
    )
    typed, candidates, assign = reader.read(
        arguments["formula"], needs, arguments["missing"], warnings
    )
    design = request.choose(typed)
    structure = None
    if candidates is not None:
        is_designed = bool(request.named) and not typed.models
        structure = DataStructure(
            typed, design, named, candidates, request.is_list, is_designed
        )
        if estimand:
            require_panel(structure)
    features |= of_formula(typed)
    if not typed.outcomes.has_gaps:
        features.pop(Feature.OWN_ROWS, None)
    assigned = design._support
    if not request.named:
        assigned = assigned._replace(name=f"The default assignment ({assigned.name})")
    supports = reader.support, assigned, estimator_support(features)
    check_support(features, [*supports, statistic])

    if estimand:
        named = average_statistic(estimand, named, design)
    try:
        frame, mechanism, source_for = assign(design, plan)
        if estimand and mechanism.is_separated:
            raise DeterminedError(mechanism.warnings[0].message)
        if estimand:
            frame, mechanism = _for_an_average(frame, mechanism)
        elif source_for is None:
            mechanism = with_expected_treatment(frame, mechanism)
        if source_for is None:
            mechanism = with_cells(frame, mechanism)
        frame, setting, doubts = observe(frame, mechanism, plan, source_for)
    except (SplitClusterError, DeterminedError) as error:
        cure = explain(error, structure)
        if estimand is Estimand.ATE and isinstance(
            cure.changes.get("assignment"), Panel
        ):
            cure = replace(cure, changes={**cure.changes, "estimand": "ATT"})
        raise Refusal(cure) from None
    features |= of_design(frame, mechanism, setting)
    if estimand and setting.times is not None and not setting.replicates.by_unit:
        require_adoption(estimand, frame, setting, design._cluster_names())
        named = PanelAverage()
    study = Study(
        **vars(plan),
        frame=frame,
        assignment=design._bound_to(mechanism, frame.variables),
        statistic=named or default_statistic(typed, mechanism, plan.sign),
        auto_assignment=not request.named,
        auto_statistic=named is None,
        features=features,
        supports=supports,
    )
    study.require()
    evaluator = evaluate(study.statistic, setting, frame.outcomes.tested)
    checks = ModelChecks(evaluator, mechanism.fits)
    return Analysis(study, evaluator, checks, [*mechanism.warnings, *doubts], structure)

"""From the arguments of `frt` to its result: read, check, fit, adapt, count and review."""

from collections.abc import Mapping
from typing import Any

from .advice.call import Call
from .advice.refusals import explain
from .advice.repair import Analysis, repair
from .advice.review import review
from .advice.structure import DataStructure
from .assignment.base import SplitClusterError
from .assignment.choose import Request
from .checks.model import ModelChecks
from .data.frame import Needs
from .engine.counting import KEPT, count
from .engine.ranges import Options, start
from .errors import Advice, Refusal
from .estimators.choose import estimator_support
from .partitioned.reader import PartitionReader
from .reading import TableReader
from .results.adaptation import Adaptation
from .results.result import FRTResult
from .statistics.choose import choose_statistic, default_statistic, evaluate
from .statistics.posterior import Posterior
from .study.features import of_arguments, of_design, of_formula
from .study.fitting import DeterminedError, observe
from .study.study import Plan, Study
from .support import Feature, check_support, is_supported

Reader = TableReader | PartitionReader


def analyse(
    call: Call, reader: Reader, plan: Plan, options: Options, warnings: list[Advice]
) -> FRTResult:
    """Run a call. Doubts are added to `warnings` as they arise."""

    def rebuild(changes: Mapping[str, Any]) -> Analysis:
        return _prepare({**call.arguments, **changes}, reader, plan, [])

    typed = ran = _prepare(call.arguments, reader, plan, warnings)
    adaptation = None
    if call.arguments["adapt"] and call.arguments["assignment"] is None:
        ran = repair(typed, rebuild, adapts=True)
    if ran is not typed:
        frame, plain = typed.study.frame, typed.evaluator.estimator
        adaptation = Adaptation(
            formula=frame.formula,
            terms=ran.terms,
            studentised="statistic" in ran.changes,
            call=call.text({**ran.changes, "adapt": False}),
            effects=frame.effects,
            estimates=plain.estimates,
            std_errors=plain.std_errors,
        )
    evaluator = ran.evaluator
    with start(evaluator, options) as engine:
        run = count(evaluator, engine, KEPT)
    if evaluator.setting.source.is_remote:
        _ = evaluator.estimator.std_errors  # Their pass must see the data as they are.
    findings, doubts = review(typed, ran, run.tally, rebuild, options)
    warnings += doubts
    shown = tuple(map(call.message, warnings))
    return FRTResult(ran.study, evaluator, options, run, findings, shown, adaptation)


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
    parts = [reader.support, *(design._support for design in request.named), statistic]
    check_support(features, parts)

    needs = request.needs() + Needs(
        weights=arguments["weights"],
        received=arguments["received"],
        allows_nominal=is_supported({**features, Feature.NOMINAL: ("", "")}, parts),
    )
    typed, candidates, assign = reader.read(
        arguments["formula"], needs, arguments["missing"], warnings
    )
    design = request.choose(typed)
    features |= of_formula(typed)
    assigned = design._support
    if not request.named:
        assigned = assigned._replace(name=f"The default assignment ({assigned.name})")
    supports = reader.support, assigned, estimator_support(features)
    check_support(features, [*supports, statistic])

    structure = None
    if candidates is not None:
        is_designed = bool(request.named) and not typed.models
        structure = DataStructure(
            typed, design, named, candidates, request.is_list, is_designed
        )
    try:
        frame, mechanism, source_for = assign(design, plan)
        frame, setting, doubts = observe(frame, mechanism, plan, source_for)
    except (SplitClusterError, DeterminedError) as error:
        raise Refusal(explain(error, structure)) from None
    features |= of_design(frame, mechanism, setting)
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

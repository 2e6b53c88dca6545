"""From the arguments of `frt` to its result: read, fit, adapt, count and review."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .advice.call import Call
from .advice.repair import Analysis, repair
from .advice.review import review
from .advice.structure import Study, explain_determined, explain_split
from .assignment.base import SplitClusterError
from .assignment.choose import Request
from .checks.group_columns import Spare
from .checks.model import Checks
from .data.build import build_frame
from .data.frame import Needs
from .data.source import Source
from .data.table import Table
from .engine.counting import KEPT, count, undefined_note
from .engine.fitting import DeterminedError
from .engine.problem import Plan, Problem
from .engine.ranges import Options
from .errors import Advice, Refusal
from .estimators.choose import estimator_support
from .features import of_arguments, of_formula
from .partitioned import study
from .results.adaptation import Adaptation
from .results.result import FRTResult
from .statistics.choose import UNNAMED, choose_statistic
from .sums.source import SumSource
from .support import check_support


def analyse(
    call: Call, source: Source, plan: Plan, options: Options, alarms: list[Advice]
) -> FRTResult:
    """Run a call. Doubts are added to `alarms` as they arise."""

    def rebuild(changes: Mapping[str, Any]) -> Analysis:
        return _prepare({**call.arguments, **changes}, source, plan, [])

    typed = ran = _prepare(call.arguments, source, plan, alarms)
    adaptation = None
    if call.arguments["adapt"] and call.arguments["assignment"] is None:
        ran = repair(typed, rebuild, adapts=True)
    if ran is not typed:
        estimator = typed.problem.evaluator.estimator
        adaptation = Adaptation(
            formula=typed.problem.frame.formula,
            terms=ran.terms,
            studentised="statistic" in ran.changes,
            call=call.text({**ran.changes, "adapt": False}),
            effects=typed.problem.effects,
            estimates=estimator.estimates,
            errors=estimator.std_errors,
        )
    problem = ran.problem
    with problem.engine(options) as engine:
        run = count(problem.evaluator, engine, KEPT)
    findings, doubts = review(typed, ran, run.tally, rebuild, options)
    alarms += doubts
    return FRTResult(
        problem,
        options,
        _count=run,
        _assignment=ran.bound,
        _findings=findings,
        _alarms=tuple(map(call.message, alarms)),
        _chosen=typed.request.is_automatic,
        _adaptation=adaptation,
    )


def analyse_partitions(
    call: Call,
    data: Any,
    scope: Mapping[str, Any],
    plan: Plan,
    options: Options,
    alarms: list[Advice],
) -> FRTResult:
    """Run a call on a Dask DataFrame. Its design is known, so there is no model to check."""
    plan = replace(plan, named=call.arguments["statistic"] is not UNNAMED)
    problem, design = study.prepare(call.arguments, data, scope, plan, options, alarms)
    _ = (
        problem.evaluator.estimator.std_errors
    )  # They may take a pass, which must see today's data.
    with problem.engine(options) as engine:
        run = count(problem.evaluator, engine, KEPT)
    words, is_serious = undefined_note(run.tally)
    if words and is_serious:
        alarms.append(Advice(words))
    return FRTResult(
        problem,
        options,
        _count=run,
        _assignment=design,
        _findings=[],
        _alarms=tuple(map(call.message, alarms)),
        _chosen=call.arguments["assignment"] is None,
    )


def _prepare(
    arguments: Mapping[str, Any], source: Source, plan: Plan, alarms: list[Advice]
) -> Analysis:
    statistic = arguments["statistic"]
    plan = replace(
        plan, statistic=choose_statistic(statistic), named=statistic is not UNNAMED
    )
    request = Request.of(arguments["assignment"]).in_clusters(arguments["clusters"])
    needs = request.needs() + Needs(
        weights=arguments["weights"], received=arguments["received"]
    )
    table = Table(source, alarms)
    frame = build_frame(arguments["formula"], table, needs, arguments["missing"])
    recipe = request.choose(frame)
    features = of_arguments(arguments, False)
    known = {**features, **of_formula(frame)}
    parts = [SumSource.support, recipe._support, estimator_support(known)]
    check_support(known, parts)
    own = [*table.variables([frame.outcomes.named]), *(v.name for v in frame.variables)]
    spare = Spare(
        source, frame.kept, [*own, *filter(None, [needs.weights, needs.received])]
    )
    typed = Study(frame, recipe, plan.statistic, spare)
    try:
        bound = recipe._bind(frame, plan.seed)
        problem = Problem(frame, bound._mechanism, plan, features=features, parts=parts)
        return Analysis(
            typed,
            request,
            bound,
            problem,
            Checks(problem.evaluator, bound._mechanism.fits),
        )
    except SplitClusterError as error:
        raise Refusal(explain_split(error, typed)) from None
    except DeterminedError as error:
        raise Refusal(explain_determined(str(error), typed)) from None

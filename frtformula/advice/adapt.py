"""A call that adapts itself: each outcome chooses its own terms, as it would alone."""

from collections.abc import Sequence
from dataclasses import replace

from ..checks.model import ModelChecks
from ..statistics.choose import default_statistic, evaluate
from ..study.features import OF_OUTCOMES, of_formula
from .repair import Analysis, Rebuild, repair


def adapt(typed: Analysis, rebuild: Rebuild) -> list[Analysis]:
    """Give one analysis for each group of outcomes that chose alike."""
    count = len(typed.study.frame.outcomes)
    if count == 1 or not typed.study.mechanism.fits:
        return [repair(typed, rebuild, adapts=True)]
    groups: dict[tuple[object, ...], tuple[Analysis, list[int]]] = {}
    checks = None
    for k in range(count):
        alone = _of_outcomes(typed, [k], checks)
        chosen, checks = repair(alone, rebuild, adapts=True), alone.checks
        key = frozenset(chosen.terms), chosen.is_adapted, type(chosen.study.statistic)
        groups.setdefault(key, (chosen, []))[1].append(k)
    return [
        first if len(places) == 1 else _shared(first, typed, places, rebuild)
        for first, places in groups.values()
    ]


def _spelt(typed: Analysis, places: Sequence[int]) -> str:
    """Write the left side of the formula for some of the outcomes."""
    frame = typed.study.frame
    if len(places) == len(frame.outcomes):
        return frame.written.outcomes
    return " + ".join(frame.outcomes.tested[k].spelt for k in places)


def _of_outcomes(
    typed: Analysis, places: Sequence[int], earlier: ModelChecks | None = None
) -> Analysis:
    """Keep some outcomes of a call, with its rows and its fitted model."""
    study, whole = typed.study, typed.study.frame
    written = replace(whole.written, outcomes=_spelt(typed, places))
    frame = replace(whole, outcomes=whole.outcomes.select(places), written=written)
    features = {f: own for f, own in study.features.items() if f not in OF_OUTCOMES}
    study = replace(study, frame=frame, features={**features, **of_formula(frame)})
    if study.auto_statistic:
        study = replace(
            study, statistic=default_statistic(frame, study.mechanism, study.sign)
        )
    setting = typed.evaluator.setting.select(whole.outcomes.columns(places))
    evaluator = evaluate(study.statistic, setting, frame.outcomes.tested)
    checks = ModelChecks(evaluator, study.mechanism.fits, earlier)
    return replace(
        typed,
        study=study,
        evaluator=evaluator,
        checks=checks,
        changes={"formula": str(written)},
    )


def _shared(
    first: Analysis, typed: Analysis, places: Sequence[int], rebuild: Rebuild
) -> Analysis:
    """Prepare some outcomes together, with the changes that the `first` of them chose."""
    if not first.is_adapted:
        is_whole = len(places) == len(typed.study.frame.outcomes)
        return typed if is_whole else _of_outcomes(typed, places)
    written = replace(first.study.frame.written, outcomes=_spelt(typed, places))
    changes = {**first.changes, "formula": str(written)}
    return replace(rebuild(changes), changes=changes, terms=first.terms)

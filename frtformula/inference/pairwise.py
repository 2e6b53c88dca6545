"""Arm against arm."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from ..engine.counting import count, undefined_note
from ..engine.problem import Problem
from ..engine.ranges import Options
from ..errors import AssignmentWarning, FRTError, warn
from .multiplicity import holm


def pairwise(problem: Problem, options: Options) -> pd.DataFrame:
    """Test each pair of arms on its own rows, with all other units held fixed."""
    frame, sampler = problem.frame, problem.mechanism.sampler
    assert sampler.support is not None
    names = [
        ", ".join(str(v.label(x)) for v, x in zip(frame.variables, arm, strict=True))
        for arm in sampler.support
    ]
    rows, trouble = [], []
    for a, b in itertools.combinations(range(len(names)), 2):
        subset = np.flatnonzero(np.isin(sampler.codes, (a, b)))
        w = (sampler.codes[subset] == b)[:, None] * 1.0
        part = replace(
            frame,
            outcomes=frame.outcomes.take(subset),
            weights=frame.weights
            and replace(frame.weights, values=frame.weights.values[subset]),
            w=w,
            terms=(names[b],),
            derived=None,
        )
        conditional = sampler if len(names) == 2 else sampler.between(a, b)
        table = pd.DataFrame(
            {"outcome": frame.outcomes.names, "arm": names[b], "reference": names[a]}
        )
        try:
            plan = replace(problem.plan, null=problem.plan.null * _gap(problem, a, b))
            pair = Problem(part, problem.mechanism, plan, conditional, subset)
            with pair.engine(options) as engine:
                tally = count(pair.evaluator, engine).tally
        except FRTError as error:
            trouble.append(f"{names[b]} against {names[a]} was not tested. {error}")
            rows.append(table.assign(nobs=len(subset)))
            continue
        note, serious = undefined_note(tally)
        if serious:
            trouble.append(f"{names[b]} against {names[a]}: {note}")
        evaluator, tested = pair.evaluator, frame.outcomes.tested
        first = [outcome.columns[0] for outcome in tested]
        # A nominal outcome has no single estimate.
        blank = np.array([np.nan if outcome.levels else 0.0 for outcome in tested])
        rows.append(
            table.assign(
                nobs=len(subset),
                estimate=evaluator.estimator.estimates[0, first] + blank,
                std_error=evaluator.estimator.std_errors[0, first] + blank,
                statistic=evaluator.statistics(),
                pvalue=tally.pvalues,
                mc_error=tally.mc_errors,
            )
        )
    out = pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)
    if "pvalue" not in out:
        raise FRTError(trouble[0])
    if trouble:
        warn(" ".join(trouble[:3]), AssignmentWarning)
    tested = out.dropna(subset="pvalue").groupby("outcome")["pvalue"]
    out["pvalue_holm"] = tested.transform(lambda p: holm(p.to_numpy()))
    return out


def _gap(problem: Problem, a: int, b: int) -> float:
    """Give the difference between two arms' treatment column, which `null` multiplies."""
    if not problem.plan.null:
        return 0.0
    if (table := problem.replicates.table) is None:
        raise FRTError("null= gives no constant effect between arms here. Drop null=.")
    return float(table[b, 0] - table[a, 0])

"""Arm against arm."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from ..engine.counting import count, undefined_note
from ..engine.ranges import Options, start
from ..errors import AssignmentWarning, FRTError, warn
from ..sampling.replicates import Subset
from ..statistics.choose import evaluate
from ..study.fitting import observe
from ..study.study import Study
from .multiplicity import holm


def pairwise(study: Study, table: np.ndarray | None, options: Options) -> pd.DataFrame:
    """Test each pair of arms on its own rows, with all other units held fixed.

    `table` has the treatment's columns in each arm, if those do not depend on the row.
    """
    frame, sampler = study.frame, study.mechanism.sampler
    assert sampler.support is not None
    names = [
        ", ".join(str(v.label(x)) for v, x in zip(frame.variables, arm, strict=True))
        for arm in sampler.support
    ]
    if study.estimand and len(names) > 2:
        _require_one_population(study)
    rows, trouble = [], []
    for a, b in itertools.combinations(range(len(names)), 2):
        subset = np.flatnonzero(np.isin(sampler.codes, (a, b)))
        part = replace(
            frame.take(subset),
            w=(sampler.codes[subset] == b)[:, None] * 1.0,
            terms=(names[b],),
            derived=None,
        )
        conditional = sampler if len(names) == 2 else sampler.of_pair(a, b)
        mechanism = replace(study.mechanism, sampler=conditional)
        row = pd.DataFrame({"outcome": frame.outcomes.names, "arm": names[b]})
        row = row.assign(reference=names[a], nobs=len(subset))
        try:
            plan = replace(study, null=study.null and study.null * _gap(table, a, b))
            setting = observe(
                part, mechanism, plan, subset=Subset(subset, is_closed=True)
            )[1]
            evaluator = evaluate(study.statistic, setting, frame.outcomes.tested)
            with start(evaluator, options) as engine:
                tally = count(evaluator, engine).tally
        except FRTError as error:
            trouble.append(f"{names[b]} against {names[a]} was not tested. {error}")
            rows.append(row)
            continue
        note, serious = undefined_note(tally)
        if serious:
            trouble.append(f"{names[b]} against {names[a]}: {note}")
        first = [outcome.columns[0] for outcome in frame.outcomes.tested]
        # A nominal outcome has no single estimate.
        blank = [np.nan if outcome.levels else 0.0 for outcome in frame.outcomes.tested]
        rows.append(
            row.assign(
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


def _require_one_population(study: Study) -> None:
    """Refuse an average effect that the rows of two arms do not stand for."""
    p = study.mechanism.sampler.probabilities()
    if study.estimand != "ATE" or p is None or np.ptp(p, axis=0).max() > 1e-9:
        raise FRTError(
            f"pairwise() uses only the rows of two arms, which here do not stand for the "
            f"{study.estimand}'s population. Use effects(), and write relevel(arm, 'name') to "
            "choose the arm that the others are compared with."
        )


def _gap(table: np.ndarray | None, a: int, b: int) -> float:
    """Give the difference between two arms' treatment column, which `null` multiplies."""
    if table is None:
        raise FRTError("null= gives no constant effect between arms here. Drop null=.")
    return float(table[b, 0] - table[a, 0])

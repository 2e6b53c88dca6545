"""A test as a table, with a row for each outcome and term."""

import itertools

import numpy as np
import pandas as pd

from ..data.frame import Frame
from ..engine.counting import Tally
from ..estimators.base import Estimator
from ..statistics.base import Evaluator


def tidy_test(
    frame: Frame, evaluator: Evaluator, estimator: Estimator, tally: Tally
) -> pd.DataFrame:
    """Set each estimate beside its outcome's test."""
    outcomes, effects = frame.outcomes, frame.effects
    # For each row: the outcome's place among those tested, its column of Y, and its level.
    places = {outcome.name: k for k, outcome in enumerate(outcomes.tested)}
    rows: list[tuple[str, int, int, str | None]] = []
    for name in outcomes.named:
        if name not in places:
            rows.append((name, -1, -1, None))
            continue
        outcome = outcomes.tested[places[name]]
        pairs = itertools.zip_longest(outcome.columns, outcome.levels)
        rows += [(name, places[name], column, level) for column, level in pairs]
    names, tests, columns, levels = (np.array(part) for part in zip(*rows, strict=True))

    def by_term(values: np.ndarray) -> np.ndarray:
        return np.where(columns < 0, np.nan, values[:, columns]).T.ravel()

    def by_test(values: np.ndarray) -> np.ndarray:
        return np.where(tests < 0, np.nan, values[tests]).repeat(len(effects))

    table = pd.DataFrame(
        {
            "outcome": names.repeat(len(effects)).tolist(),
            "term": effects * len(rows),
            "estimate": by_term(estimator.estimates),
            "std_error": by_term(estimator.std_errors),
            "statistic": by_test(evaluator.statistics()),
            "pvalue": by_test(tally.pvalues),
            "mc_error": by_test(tally.mc_errors),
        }
    )
    if len(effects) > 1:
        table["joint_terms"] = len(effects)
    if outcomes.first("nominal"):
        table["joint_level"] = levels.repeat(len(effects))
    if evaluator.calls_user:
        table["estimate_from"] = estimate_from(evaluator)
    return table


def estimate_from(evaluator: Evaluator) -> str:
    """Say that the estimate is from least squares, which the statistic is not."""
    return f"{evaluator.setting.method}, not the statistic"

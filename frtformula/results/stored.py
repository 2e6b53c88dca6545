"""What result objects share."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..engine.problem import Problem
from ..engine.ranges import Options
from ..engine.workers import dumps


@dataclass(frozen=True, repr=False, eq=False)
class Stored:
    """A result that can run more replicates of its problem."""

    _problem: Problem
    _options: Options

    def __getstate__(self) -> bytes:
        # An executor stays behind; a lambda in the statistic or formula comes along.
        workers = self._options.workers
        options = Options(
            workers if isinstance(workers, int) else None, self._options.progress
        )
        return dumps(self.__dict__ | {"_options": options})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


def by_outcome(problem: Problem, values: Any, name: str) -> pd.Series:
    """Label a copy of `values` by outcome. Those that were not tested get NaN."""
    outcomes = problem.frame.outcomes
    tested = pd.Series(np.array(values, dtype=float), outcomes.names, name=name)
    return tested.reindex(pd.Index(outcomes.named, name="outcome"))

"""What result objects share."""

import pickle
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks.finding import Finding
from ..engine.counting import CountedScores
from ..engine.ranges import Engine, Options, start
from ..engine.workers import dumps
from ..statistics.base import Evaluator
from ..study.study import Study
from ..support import Feature
from .adaptation import Adaptation


@dataclass(frozen=True, repr=False, eq=False)
class Stored:
    """A test that has run, and can run more replicates of its study."""

    _study: Study
    _evaluator: Evaluator
    _options: Options
    _count: CountedScores
    _findings: list[Finding]
    _warnings: tuple[str, ...]
    _adaptation: Adaptation | None

    def __getstate__(self) -> bytes:
        # An executor stays behind; a lambda in the statistic or formula comes along.
        workers = self._options.workers
        options = replace(
            self._options, workers=workers if isinstance(workers, int) else None
        )
        return dumps(self.__dict__ | {"_options": options})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))

    def _engine(self, *purpose: Feature) -> AbstractContextManager[Engine]:
        """Start the engine, if the study supports the `purpose`."""
        self._study.require(*purpose)
        return start(self._evaluator, self._options)

    @property
    def _outcomes(self) -> list[str]:
        """The names of the outcomes that were tested."""
        return list(self._study.frame.outcomes.names)

    def _by_outcome(self, values: Any, *columns: str) -> Any:
        """Label a copy of `values`, as a Series if there is one column.

        An outcome that was not tested gets NaN.
        """
        index = pd.Index(self._study.frame.outcomes.named, name="outcome")
        if len(columns) > 1:
            return pd.DataFrame(values, self._outcomes, list(columns)).reindex(index)
        return pd.Series(
            np.array(values, float), self._outcomes, name=columns[0]
        ).reindex(index)

"""What result objects share."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks.finding import Finding
from ..engine.counting import CountedScores, count
from ..engine.ranges import Engine, Options, start
from ..engine.workers import dumps
from ..estimators.base import Estimator
from ..estimators.cox import hazard_ratios
from ..statistics.base import Evaluator
from ..study.study import Study
from ..support import Feature
from .adaptation import Adaptation
from .tidy import tidy_test


class OutcomeGroup(NamedTuple):
    """The outcomes at some `places` among those tested, which share a model and a statistic."""

    study: Study
    evaluator: Evaluator
    places: Sequence[int]
    adaptation: Adaptation | None


@dataclass(frozen=True, repr=False, eq=False)
class Stored:
    """A test that has run, and can run more replicates of its study.

    It has one group of outcomes, unless they adapted in different ways. The study is then
    the one that was typed, and the evaluator has those of all groups side by side.
    """

    _study: Study
    _evaluator: Evaluator
    _options: Options
    _count: CountedScores
    _findings: list[Finding]
    _warnings: tuple[str, ...]
    _groups: tuple[OutcomeGroup, ...]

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

    def _tidy(self, estimator: Estimator) -> pd.DataFrame:
        """Give the table of ``tidy()``, without intervals."""
        frame = self._study.frame
        table = tidy_test(frame, self._evaluator, estimator, self._count.tally)
        if frame.outcomes.has_gaps:
            rows = self._gather(lambda g: [g.study.frame.user_rows] * len(g.places))
            rows_of = dict(zip(self._outcomes, rows, strict=True))
            table["nobs"] = table["outcome"].map(rows_of).astype("Int64")
        if frame.outcomes.first("survival"):
            ratios = {
                (name, term): ratio
                for setting in (group.evaluator.setting for group in self._groups)
                for name in setting.survival
                if name in setting.outcomes
                for term, ratio in zip(
                    frame.terms, hazard_ratios(setting, name), strict=True
                )
            }
            keys = zip(table["outcome"], table["term"], strict=True)
            table["hazard_ratio"] = [ratios.get(key, np.nan) for key in keys]
        return table

    def _all_scores(self) -> CountedScores:
        """Give the scores of every replicate, running them again if some were not kept."""
        if len(self._count.masses) == self._count.tally.count:
            return self._count
        with self._engine() as engine:
            return count(self._evaluator, engine, keep=self._count.tally.count)

    @property
    def _adaptation(self) -> Adaptation | None:
        """That of the first group that adapted."""
        return next((g.adaptation for g in self._groups if g.adaptation), None)

    def _gather(self, compute: Callable[[OutcomeGroup], Iterable[Any]]) -> list[Any]:
        """Put what each group gives for its outcomes in the order of all the outcomes."""
        found = {
            place: value
            for group in self._groups
            for place, value in zip(group.places, compute(group), strict=True)
        }
        return [found[place] for place in sorted(found)]

    def _stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Stack the groups' tables, in the order of their column `outcome`."""
        place = {name: k for k, name in enumerate(self._outcomes)}
        return pd.concat(tables).sort_values(
            "outcome",
            key=lambda names: names.map(place),
            kind="stable",
            ignore_index=True,
        )

    def _each(self) -> list[tuple[OutcomeGroup, int]]:
        """Give each outcome's group, and its place in that group."""
        return self._gather(
            lambda group: ((group, k) for k in range(len(group.places)))
        )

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

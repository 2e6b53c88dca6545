"""Outcomes that have different statistics or models, on the same random numbers."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..estimators.base import Estimator
from ..sampling.batch import Draws
from ..setting import Setting
from .base import Evaluator


class Stacked(Evaluator):
    """Several evaluators side by side. Each scores the outcomes at its `places`."""

    def __init__(
        self,
        setting: Setting,
        parts: Sequence[Evaluator],
        places: Sequence[Sequence[int]],
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__(setting, estimator)
        self.slow = any(part.slow for part in parts)
        self.calls_user = any(part.calls_user for part in parts)
        self.tests_estimate = all(part.tests_estimate for part in parts)
        self._parts, self._places = parts, places
        self._order = np.argsort(np.concatenate(places))
        self.name = " and ".join(dict.fromkeys(part.name for part in parts))
        self.observed, self.low, self.high = (
            np.concatenate([getattr(part, name) for part in parts])[self._order]
            for name in ("observed", "low", "high")
        )

    @cached_property
    def own_estimator(self) -> Estimator:
        own = [part.own_estimator for part in self._parts]
        if all(a is part.estimator for a, part in zip(own, self._parts, strict=True)):
            return self.estimator
        return StackedEstimator(self.setting, own, self._places)

    def scores(self, draws: Draws) -> np.ndarray:
        return np.vstack([part.scores(draws) for part in self._parts])[self._order]

    def report(self, scores: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._places, strict=True)
        return np.vstack([part.report(scores[list(own)]) for part, own in pairs])[
            self._order
        ]


class StackedEstimator(Estimator):
    """Several estimators side by side. Each has some `columns` of the setting's Y."""

    def __init__(
        self,
        setting: Setting,
        parts: Sequence[Estimator],
        columns: Sequence[Sequence[int]],
    ) -> None:
        super().__init__(setting)
        self._parts, self._order = parts, np.argsort(np.concatenate(columns))

    @property
    def excess(self) -> np.ndarray:
        return np.hstack([part.excess for part in self._parts])[:, self._order]

    @property
    def std_errors(self) -> np.ndarray:
        return np.hstack([part.std_errors for part in self._parts])[:, self._order]

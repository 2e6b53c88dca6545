"""Outcomes with unordered values: one joint test of their indicators."""

from collections.abc import Sequence

import numpy as np

from ..sampling.batch import Draws
from ..setting import Setting
from .base import Evaluator


class ChiSquared(Evaluator):
    """n times Pillai's trace, which without covariates is Pearson's chi-squared."""

    name = "chi-squared"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        fit = setting.fit
        # The indicators add up to one, so their residuals span one dimension fewer.
        left, sizes, _ = np.linalg.svd(fit.r, full_matrices=False)
        basis = left[:, sizes > 1e-8] if sizes[0] > 1e-8 else 0 * left[:, :1]
        self._projection = setting.projection(basis)
        observed = np.array([fit.nobs * np.sum((fit.u.T @ basis) ** 2)])
        self.tie_within(observed, (1e-10 + 4 * fit.delta.max()) * (1 + observed))

    def scores(self, draws: Draws) -> np.ndarray:
        z = self._projection.fits(draws).z
        return self.setting.fit.nobs * (z**2).sum(axis=(0, 1))[None]


class Stacked(Evaluator):
    """Several evaluators side by side. Each scores the outcomes at its `places`."""

    def __init__(
        self,
        setting: Setting,
        parts: Sequence[Evaluator],
        places: Sequence[Sequence[int]],
    ) -> None:
        super().__init__(setting)
        self._parts, self._places = parts, places
        self._order = np.argsort(np.concatenate(places))
        self.name = " and ".join(dict.fromkeys(part.name for part in parts))
        self.observed, self.low, self.high = (
            np.concatenate([getattr(part, name) for part in parts])[self._order]
            for name in ("observed", "low", "high")
        )

    def scores(self, draws: Draws) -> np.ndarray:
        return np.vstack([part.scores(draws) for part in self._parts])[self._order]

    def report(self, scores: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._places, strict=True)
        return np.vstack([part.report(scores[list(own)]) for part, own in pairs])[
            self._order
        ]

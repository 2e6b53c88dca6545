"""The estimates that the replicates would have given, had there been no effect."""

from dataclasses import dataclass

import numpy as np

from ..engine.problem import Problem
from ..engine.ranges import Engine
from ..kernels.workspace import Workspace
from ..linear.regression import Regression
from ..sampling.draws import Draws
from ..sums.projection import Projection

_MOST = 9_999


@dataclass(frozen=True)
class _Slopes:
    projection: Projection
    key: int

    def __call__(
        self, first: int, size: int, work: Workspace
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = self.projection.fits(Draws(self.key, first, size, work)).slopes()
        weights = self.projection.replicates.weights(first, size)
        slopes = np.tensordot(self.projection.standard, slopes, 1)
        return slopes, np.ones(size) if weights is None else weights


def replicate_estimates(
    problem: Problem, engine: Engine
) -> tuple[np.ndarray, np.ndarray]:
    """Give the coefficients ``[term, column of Y, replicate]``, and the replicates' weights.

    They are those of least squares on the outcome less the null's effect.
    """
    size = problem.size if problem.exact else min(problem.size, _MOST)
    return coefficients(problem, problem.setting.fit, engine, size)


def coefficients(
    problem: Problem, fit: Regression, engine: Engine, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the same for the outcomes of any `fit`, on the first `size` replicates."""
    task = _Slopes(problem.setting.projection(fit.r), problem.key)
    slopes, weights = (
        np.concatenate(p, axis=-1) for p in zip(*engine.run(task, size), strict=True)
    )
    return slopes[..., weights > 0] * fit.y_norm[:, None], weights[weights > 0]

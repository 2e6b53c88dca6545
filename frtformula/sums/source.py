"""Where sums over the rows come from. `partitioned.source` has Dask's."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..linear.groups import Groups
from ..linear.regression import Regression
from ..linear.span import norms
from ..sampling.batch import Draws
from ..sampling.replicates import Replicates
from ..sampling.support import has_two_values
from ..support import EVERYTHING, Feature, Support
from .arm_sandwich import ArmSandwich
from .projection import Projection
from .row_projection import RowProjection
from .sandwich import RowSandwich, ScoreSums


class Influence(NamedTuple):
    """Each row's score for one outcome is u times its residual.

    `less` is a column and a vector, whose outer product is taken from the scores.
    """

    residuals: np.ndarray
    less: tuple[np.ndarray, np.ndarray] | None = None


class SumSource:
    """Rows in memory, which the engine's workers add up a range of replicates at a time."""

    is_remote = False
    has_rows = True  # Whether each unit has its own rows here.
    support = Support(
        "A table in memory", EVERYTHING - {Feature.PARTITIONS, Feature.LARGE_TABLE}
    )

    def projection(
        self, fit: Regression, replicates: Replicates, r: np.ndarray
    ) -> Projection:
        """Prepare each replicate's products with the covariates, and with `r`."""
        return RowProjection(fit, replicates, r)

    def sandwich(
        self, fit: Regression, replicates: Replicates, clusters: Groups | None
    ) -> Callable[[Draws], ScoreSums]:
        """Prepare each replicate's sums of scores, and of their squares."""
        pairs = np.arange(len(fit.flat))[:, None].repeat(2, axis=1)
        by_arm = ArmSandwich.of(fit, replicates, pairs)
        return by_arm or self._sandwich(fit, replicates, clusters)

    def _sandwich(
        self, fit: Regression, replicates: Replicates, clusters: Groups | None
    ) -> Callable[[Draws], ScoreSums]:
        return RowSandwich(fit, replicates, clusters)

    def sandwich_with_pairs(
        self,
        fit: Regression,
        replicates: Replicates,
        clusters: Groups | None,
        pairs: np.ndarray,
    ) -> Callable[[Draws], ScoreSums]:
        """Do the same for one term. The meat goes on with that between `pairs` of outcomes."""
        count, (i, j) = len(fit.flat), pairs.T
        every = np.vstack([np.arange(count)[:, None].repeat(2, axis=1), pairs])
        if by_arm := ArmSandwich.of(fit, replicates, every):
            return by_arm
        # The variance of a sum gives the covariance of its parts.
        both = np.column_stack([fit.r, fit.r[:, i] + fit.r[:, j]])
        wider = fit.on(fit.x.span.scaled(both, -1))
        sandwich = self._sandwich(wider, replicates, clusters)
        squares = wider.y_norm[count:, None] ** 2

        def on_replicates(draws: Draws) -> ScoreSums:
            total, meat, rest, factor = sandwich(draws)
            own = meat[0, 0]
            own[count:] = (own[count:] * squares - own[i] - own[j]) / 2
            return ScoreSums(total[:, :count], meat, rest[:count], factor)

        return on_replicates

    def two_values(self, fit: Regression, outcome: str) -> tuple[float, float] | None:
        """Give the lower and the higher value of the fit's one outcome, if it has just two."""
        y = fit.unshifted
        return (y.min(), y.max()) if has_two_values(y) else None

    def doses(self, fit: Regression) -> tuple[np.ndarray, np.ndarray]:
        """Give the values of the treatment's first column, and the weight of each."""
        return fit.w[:, 0], fit.weights

    def meat(
        self, u: np.ndarray, residuals: np.ndarray, clusters: Groups | None
    ) -> np.ndarray:
        """Add up the outer products of the observed scores: ``[term, term, outcome]``."""
        if clusters is None:
            return np.array([(u.T * column) @ residuals**2 for column in u.T])
        parts = [clusters.sums(u * column[:, None]) for column in residuals.T]
        return np.stack([scores.T @ scores for scores in parts], axis=-1)

    def std_errors(
        self,
        u: np.ndarray,
        influences: Iterable[Influence],
        maps: np.ndarray,
        clusters: Groups | None,
        correction: float,
    ) -> np.ndarray:
        """Give the sandwich standard errors of each outcome's `maps` times its total score."""
        out = []
        for (residuals, less), rows in zip(influences, maps, strict=True):
            scores = u * residuals[:, None]
            if less is not None:
                scores -= np.outer(*less)
            scores = scores if clusters is None else clusters.sums(scores)
            out.append(norms(scores @ rows.T))
        return np.transpose(out) * np.sqrt(correction)

"""Columns reduced to one value for each unit of assignment, between which zeta is defined."""

import numpy as np

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from ..linear.span import Span, norms
from ..setting import Setting


class UnitReduction:
    """Takes a cluster's mean, or in a panel a contrast over its periods.

    A confounder of a panel is something about a unit's course over time, since fixed
    effects take out its level. The contrast sets the periods in which a higher latent
    raises the treatment against the others, unless the estimator gives its own.
    """

    def __init__(self, setting: Setting, contrast: np.ndarray | None = None) -> None:
        self._clusters, x = setting.clusters, setting.all_covariates
        self._fixed: Span | None = None
        if self._clusters is None:
            self.x = x
            return
        self._weights = (1 / self._clusters.sizes())[self._clusters.codes]
        if not setting.varies_in_clusters:
            self.x = x.by_cluster(self._clusters)
            return
        is_dummy = np.array([name.endswith("]") for name in x.names], bool)
        is_dummy &= np.isin(x.matrix, (0, 1)).all(axis=0)
        self._fixed = x.columns(np.flatnonzero(is_dummy).tolist()).span
        self._weights = self._weights * (
            _contrast(setting) if contrast is None else contrast
        )
        numbers = x.columns(np.flatnonzero(~is_dummy).tolist())
        blocks = setting.blocks or Groups.single(len(x.matrix))
        matrix = self.reduce(numbers.matrix)
        # What the fixed effects absorb leaves only rounding.
        matrix[
            :,
            norms(matrix) < 1e-10 * norms(self._clusters.means(np.abs(numbers.matrix))),
        ] = 0
        self.x = Covariates(
            matrix, numbers.names, numbers.terms, blocks.take(self._clusters.firsts())
        )

    def reduce(self, values: np.ndarray) -> np.ndarray:
        """Give one row for each unit."""
        if self._clusters is None:
            return values
        values = values if self._fixed is None else self._fixed.residual(values)
        return self._clusters.sums(values * self._weights[:, None])

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Give columns by row, whose product with v is that of `values` with v reduced."""
        if self._clusters is None:
            return values
        out = values[self._clusters.codes] * self._weights[:, None]
        return out if self._fixed is None else self._fixed.residual(out)


def _contrast(setting: Setting) -> np.ndarray:
    """Find how each row's treatment changes as its unit goes from a low score to a high one."""
    replicates, direction = setting.replicates.drawn, setting.directions()[0]
    sampler = replicates.sampler
    ranked = np.argsort(direction.score, kind="stable")
    examples = ranked[np.linspace(0, len(ranked) - 1, LANES).astype(int)]
    if sampler.support is None:
        drawn = np.array([variable.values[examples] for variable in setting.variables])
    else:
        drawn = sampler.codes[examples][None] * 1.0
    rows = np.arange(setting.fit.nobs)
    tile = np.broadcast_to(drawn[:, None, None], (len(drawn), 1, len(rows), LANES))
    columns = replicates.columns(tile, rows, Workspace())[setting.fit.nuisance :, 0]
    slopes = np.nan_to_num(columns @ np.linspace(-1, 1, LANES)).T
    # Several terms, such as leads and lags, are combined as they move most.
    mixture = np.linalg.svd(slopes, full_matrices=False)[2][0]
    contrast = slopes @ mixture * np.copysign(1, mixture.sum())
    return contrast / max(np.abs(contrast).max(), 1e-300)

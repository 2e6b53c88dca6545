"""Dask's partitions as a source of sums."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..kernels.lanes import LANES
from ..kernels.workspace import Workspace
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..sampling.batch import Batch, Draws
from ..sampling.replicates import Replicates
from ..sampling.sampler import Sampler
from ..sampling.support import has_two_values
from ..sums.fits import Moments, ReplicateFits
from ..sums.projection import Projection
from ..sums.sandwich import ScoreSums
from ..sums.source import Influence, SumSource
from ..support import BASIC, ON_ROWS, Feature, Hint, Support, check_support
from . import sums
from .drawing import PartitionDraws
from .partition import ColumnLayout
from .passes import Passes
from .sketch import Sketch


def _on_partition(
    layout: ColumnLayout, add: Callable[..., np.ndarray], rows: pd.DataFrame, place: int
) -> Any:
    part = layout.read(rows)
    return add(part, place) if part is not None and len(part.arm) else 0.0


@dataclass(frozen=True)
class RemoteSampler(Sampler):
    """Stands for the partitions, which draw their own units and return only sums."""

    units: int

    def draw(self, key: int, first: int, size: int) -> np.ndarray:
        check_support({Feature.SAMPLE: ()}, [PartitionSums.support])
        return super().draw(key, first, size)

    def fill(self, batch: Batch, start: int, out: np.ndarray) -> None:
        raise NotImplementedError


class PartitionSums(SumSource):
    """Draws every replicate in one pass. ``table[arm, term]`` has the treatment's columns.

    A fit here is on the `sketch`. A column that is a combination of the sketch's stands for
    the same combination of the real columns.
    """

    is_remote, has_rows = True, False
    support = Support(
        "A Dask DataFrame",
        (BASIC - ON_ROWS - {Feature.OWN_ROWS, Feature.FREQUENCIES})
        | {Feature.PARTITIONS, Feature.COVARIATES, Feature.CLUSTERS, Feature.WEIGHTS}
        | {Feature.BLOCKS, Feature.RATIO, Feature.SEVERAL_TERMS, Feature.DOSE},
        Feature.PARTITIONS.way_out,
        dict.fromkeys(ON_ROWS, Hint("it needs all rows at once")),
    )

    def __init__(
        self,
        passes: Passes,
        layout: ColumnLayout,
        sketch: Sketch,
        drawing: PartitionDraws,
        table: np.ndarray,
    ) -> None:
        self._passes, self._layout = passes, layout
        self._sketch, self._drawing, self._table = sketch, drawing, table
        self._root, self._steps = np.sqrt(sketch.scale), table[1:] - table[0]

    @cached_property
    def replicates(self) -> tuple[np.ndarray, ...]:
        """By replicate: W on the sketch, its means, W'W about those, and its raw diagonal.

        The first are columns ``[term, row]`` with the replicates' own products.
        """
        sketch, steps = self._sketch, self._steps
        by_arm = self._add(partial(sums.by_arm, drawing=self._drawing))
        sizes = by_arm[:, 0] * sketch.scale
        means = steps.T @ sizes / sketch.nobs
        squares = np.einsum("aj,ak,ar->jkr", steps, steps, sizes)
        cross = squares - sketch.nobs * means[:, None] * means
        w = sketch.project(np.tensordot(steps.T, by_arm, 1))
        return w, means, cross, np.einsum("jjr->jr", squares)

    def _add(self, add: Callable[..., np.ndarray]) -> np.ndarray:
        return self._passes.run(partial(_on_partition, self._layout, add))

    def projection(
        self, fit: Regression, replicates: Replicates, r: np.ndarray
    ) -> Projection:
        return _SketchProjection(fit, replicates, r, self)

    def _sandwich(
        self, fit: Regression, replicates: Replicates, clusters: Groups | None
    ) -> Callable[[Draws], ScoreSums]:
        """Take the slopes from the sums, and their variances from one more pass."""
        projection, size = self.projection(fit, replicates, fit.r), self._drawing.size
        moments = projection.moments(Draws(0, 0, size, Workspace()))
        fits, basis = ReplicateFits.of(*projection.solve(moments)), fit.x.span.basis
        w, means, *_ = self.replicates
        fitted = np.concatenate([means[:, None], basis.T @ w], axis=1)
        columns = self._sketch.coefficients(basis)
        padding = ((0, 0), (0, 0), (0, -size % LANES))
        add = partial(
            sums.meat,
            drawing=self._drawing,
            steps=self._steps @ projection.standard * self._root,
            basis=np.column_stack([np.eye(len(columns), 1) * self._root, columns]),
            fitted=np.pad(np.tensordot(projection.standard.T, fitted, 1), padding),
            r=self._sketch.coefficients(fit.r),
            slopes=np.pad(fits.slopes(), padding),
        )
        every = moments.inner, self._add(add), fits.rest, fits.factor
        return lambda draws: ScoreSums(*(own[..., draws.range].copy() for own in every))

    def two_values(self, fit: Regression, outcome: str) -> tuple[float, float] | None:
        """Tell from the schema sample, and from the variance that two values would have."""
        seen, y = self._layout.on_sample(("y", outcome)), fit.unshifted[:, 0]
        low, high, mean = seen.min(), seen.max(), y.mean()
        variance = ((y - mean) ** 2).sum() / fit.nobs
        fits = np.isclose(variance, (mean - low) * (high - mean), 1e-7, 0)
        return (low, high) if fits and has_two_values(seen) else None

    def doses(self, fit: Regression) -> tuple[np.ndarray, np.ndarray]:
        return self._table[:, 0], self._drawing.counts.sum(axis=(0, 1)) * 1.0

    def _meat(
        self, u: np.ndarray, residuals: np.ndarray, less: Sequence[Any]
    ) -> np.ndarray:
        real = self._sketch.coefficients
        less = [own and (real(own[0][:, None]), own[1] * self._root) for own in less]
        return self._add(
            partial(sums.observed_meat, u=real(u), residuals=real(residuals), less=less)
        )

    def meat(
        self, u: np.ndarray, residuals: np.ndarray, clusters: Groups | None
    ) -> np.ndarray:
        return self._meat(u, residuals, [None] * residuals.shape[1])

    def std_errors(
        self,
        u: np.ndarray,
        influences: Iterable[Influence],
        maps: np.ndarray,
        clusters: Groups | None,
        correction: float,
    ) -> np.ndarray:
        residuals, less = zip(*influences, strict=True)
        meat = self._meat(u, np.column_stack(residuals), less)
        return np.sqrt(np.einsum("yja,aby,yjb->jy", maps, meat, maps) * correction)


class _SketchProjection(Projection):
    def __init__(
        self,
        fit: Regression,
        replicates: Replicates,
        r: np.ndarray,
        source: PartitionSums,
    ) -> None:
        super().__init__(fit, replicates, r)
        self._sums = source.replicates

    def moments(self, draws: Draws) -> Moments:
        w, _, cross, raw = (array[..., draws.range] for array in self._sums)
        standard = self.standard
        w = np.tensordot(standard.T, w, 1)
        fitted = self._fit.x.span.basis.T @ w
        cross = np.einsum("aj,abr,bk->jkr", standard, cross, standard)
        cross -= np.einsum("jcr,kcr->jkr", fitted, fitted)
        return Moments(cross, standard.T**2 @ raw, self._r.T @ w)

"""A frequency table as a source of sums.

The fit is on the table's rows, weighted by their counts. A score there is the total of a row's
equal units, so the sum of their squares is its square over the count.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..kernels.lanes import LANES
from ..linear.groups import Groups
from ..linear.regression import Regression
from ..sampling.batch import Batch, Draws
from ..sampling.bits import unpacked
from ..sampling.equal_units import CellBits
from ..sampling.replicates import Replicates
from ..support import BASIC, ON_ROWS, Feature, Hint, Support
from .additive import additive_sums
from .fits import Moments, ReplicateFits
from .projection import Projection
from .sandwich import ScoreSums
from .source import Influence, SumSource

# Rows times replicates in a batch.
_HELD = 2**18


class TableSums(SumSource):
    """Draws how many of each row's `counts` are in each arm."""

    has_rows = False
    support = Support(
        "A table of over 2,000,000 units",
        (BASIC - ON_ROWS - {Feature.OWN_ROWS})
        | {Feature.LARGE_TABLE, Feature.COVARIATES, Feature.BLOCKS, Feature.ESTIMAND}
        | {Feature.RATIO, Feature.RECEIVED, Feature.NOMINAL}
        | {Feature.SEVERAL_TERMS, Feature.DOSE},
        Feature.LARGE_TABLE.way_out,
        dict.fromkeys(ON_ROWS, Hint("it needs a row for each unit")),
    )

    def __init__(self, counts: np.ndarray) -> None:
        self._counts = counts[:, None]

    def projection(
        self, fit: Regression, replicates: Replicates, r: np.ndarray
    ) -> Projection:
        return _TableProjection(fit, replicates, r)

    def _sandwich(
        self, fit: Regression, replicates: Replicates, clusters: Groups | None
    ) -> Callable[[Draws], ScoreSums]:
        return _TableProjection(fit, replicates, fit.r).sandwich

    def meat(
        self, u: np.ndarray, residuals: np.ndarray, clusters: Groups | None
    ) -> np.ndarray:
        return super().meat(u / np.sqrt(self._counts), residuals, clusters)

    def std_errors(
        self,
        u: np.ndarray,
        influences: Iterable[Influence],
        maps: np.ndarray,
        clusters: Groups | None,
        correction: float,
    ) -> np.ndarray:
        # Both parts of a score are divided by the root of the count. The vector in `less` was
        # divided by the number of units and not of rows, which the mean count undoes.
        root, mean = np.sqrt(self._counts), self._counts.mean()
        own = (
            Influence(residuals, less and (less[0] / root[:, 0], less[1] * mean))
            for residuals, less in influences
        )
        return super().std_errors(u / root, own, maps, clusters, correction)


class _TableProjection(Projection):
    """Fits each replicate's own table, which has a row for each arm of each of these rows."""

    def __init__(self, fit: Regression, replicates: Replicates, r: np.ndarray) -> None:
        super().__init__(fit, replicates, r)
        assert replicates.table is not None
        self.additive = additive_sums(fit, replicates, r, self._standard)
        self._coding = (replicates.table - fit.w.mean(axis=0)) @ self._standard
        self._y = fit.x.span.scaled(r, -1)
        self._weight = len(fit.w) / fit.nobs  # Of one unit.

    def _counts(self, draws: Draws) -> Iterator[np.ndarray]:
        """Give batches of ``[arm, row, replicate]``."""
        bits = self.replicates.sampler.bits
        assert isinstance(bits, CellBits) and bits.cells.copies is not None
        cells, copies, groups = bits.cells, bits.cells.copies, -(-draws.size // LANES)
        rows, starts = np.unique(cells.loose, return_index=True)
        step = max(_HELD // (bits.units + len(cells.loose) // 32) // LANES, 1)
        for group in range(0, groups, step):
            draws.work.check()
            size = min(step, groups - group)
            drawn = bits.by_cell(
                Batch(draws.key, draws.first + group * LANES, size, draws.work)
            )
            counts = np.empty((bits.arms, bits.units, size * LANES))
            counts[:, cells.first] = drawn.counts
            if len(rows):
                flags = unpacked(drawn.planes, len(cells.loose))
                counts[1:, rows] = np.add.reduceat(flags, starts, 2, np.int32).swapaxes(
                    1, 2
                )
                counts[0, rows] = copies[rows, None] - counts[1:, rows].sum(axis=0)
            yield counts[:, self.replicates.unit_of_row]

    def _fitted(self, counts: np.ndarray) -> tuple[np.ndarray, Moments]:
        """Give the treatment's residuals ``[arm, row, term, replicate]``, and the moments."""
        span, coding = self._fit.x.span, self._coding
        # The regression of the units' treatments on X is that of each row's mean treatment.
        means = np.einsum("aj,air->ijr", coding, counts) / counts.sum(axis=0)[:, None]
        left = span.scaled(span.residual(means.reshape(len(means), -1)), -1)
        w = coding[:, None, :, None] - (means - left.reshape(means.shape))
        weighted = w * (self._weight * counts[:, :, None])
        cross = np.einsum("aijr,aikr->jkr", weighted, w)
        inner = np.einsum("ijr,iy->jyr", weighted.sum(axis=0), self._y)
        return w, Moments(cross, np.einsum("jjr->jr", cross) + 1.0, inner)

    def moments(self, draws: Draws) -> Moments:
        if self.additive is not None:
            return self.additive.moments(draws)
        parts = (self._fitted(counts)[1] for counts in self._counts(draws))
        return Moments(*_joined(parts, draws.size))

    def sandwich(self, draws: Draws) -> ScoreSums:
        """Give each replicate's sums of scores, and of their squares."""

        def on_batch(counts: np.ndarray) -> ScoreSums:
            w, moments = self._fitted(counts)
            fits, meat = ReplicateFits.of(*self.solve(moments)), []
            for y, slopes in zip(self._y.T, fits.slopes().swapaxes(0, 1), strict=True):
                residuals = y[:, None] - np.einsum("aijr,jr->air", w, slopes)
                squares = counts * (self._weight * residuals) ** 2
                meat.append(np.einsum("aijr,aikr->jkr", w * squares[:, :, None], w))
            return ScoreSums(moments.inner, np.stack(meat, 2), fits.rest, fits.factor)

        return ScoreSums(*_joined(map(on_batch, self._counts(draws)), draws.size))


def _joined(parts: Iterable[tuple[np.ndarray, ...]], size: int) -> list[np.ndarray]:
    return [
        np.concatenate(own, axis=-1)[..., :size] for own in zip(*parts, strict=True)
    ]

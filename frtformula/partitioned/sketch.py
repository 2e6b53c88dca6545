"""A few rows with the same means and sums of products as all the real ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..assignment.base import Mechanism
from ..data.frame import Frame
from ..formula.variable import Variable
from ..linear.covariates import Covariates
from ..linear.groups import Groups
from .partition import ColumnLayout, Partition


def _triangle(*blocks: np.ndarray) -> np.ndarray:
    stacked = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
    return np.asarray(np.linalg.qr(stacked, mode="r"))


@dataclass(frozen=True)
class PartitionTotals:
    """Of some partitions: R of Z = QR, and ``counts[partition, block, arm]`` of units.

    `treated_moments` has the treated units' expected number under Bernoulli, and its variance.
    """

    rows: int
    dropped: int
    triangle: np.ndarray
    counts: np.ndarray
    treated_moments: np.ndarray
    shares_gaps: bool = False

    @classmethod
    def of(cls, part: Partition | None, layout: ColumnLayout) -> PartitionTotals:
        """Add up one partition."""
        triangle = np.zeros((1, len(layout.names) + layout.blocks))
        shape = 1, layout.blocks, layout.arms
        if part is None:
            return cls(0, 0, triangle, np.zeros(shape, np.int64), np.zeros(2))
        for chunk in part.chunks():
            triangle = _triangle(triangle, _triangle(chunk))
        counts = np.bincount(
            part.block * layout.arms + part.arm, minlength=np.prod(shape)
        )
        p = np.zeros(0) if part.propensity is None else part.propensity
        treated_moments = np.array([p.sum(), p @ (1 - p)])
        return cls(
            len(part.weights),
            part.dropped,
            triangle,
            counts.reshape(shape),
            treated_moments,
            part.shares_gaps,
        )

    def __add__(self, other: PartitionTotals) -> PartitionTotals:
        return PartitionTotals(
            self.rows + other.rows,
            self.dropped + other.dropped,
            _triangle(self.triangle, other.triangle),
            np.concatenate([self.counts, other.counts]),
            self.treated_moments + other.treated_moments,
            self.shares_gaps or other.shares_gaps,
        )


class Sketch:
    """Its `rows` are the mean plus H R, where H is orthonormal, and orthogonal to 1.

    R is the triangle of the centred columns, under weights that are scaled by `scale` to a
    mean of 1.
    """

    def __init__(self, totals: PartitionTotals, layout: ColumnLayout) -> None:
        self._names, self.nobs = layout.names, totals.rows
        width = totals.triangle.shape[1]
        whole = np.zeros((width, width))
        whole[: len(totals.triangle)] = totals.triangle
        self.scale = totals.rows / whole[0, 0] ** 2
        self._shift = whole[0, 1:] / whole[0, 0]
        means = self._shift + np.append(layout.centre, np.zeros(layout.blocks - 1))
        triangle = whole[1:, 1:] * np.sqrt(self.scale)
        lengths = np.linalg.norm(triangle, axis=0)
        varies = lengths > 1e-13 * np.sqrt(totals.rows) * np.abs(means)
        lengths = np.where(varies, lengths, np.inf)
        centred = scipy.linalg.helmert(width + 2).T[:, : width - 1] @ (
            triangle * varies
        )
        self.rows = means + centred
        self._inverse = np.linalg.pinv(centred / lengths, 1e-11) / lengths[:, None]

    def coefficients(self, columns: np.ndarray) -> np.ndarray:
        """Give what `Partition.combine` needs to write centred `columns` on the real rows."""
        slopes = self._inverse @ columns
        return np.vstack([-self._shift @ slopes, slopes]) * np.sqrt(self.scale)

    def project(self, sums: np.ndarray) -> np.ndarray:
        """Find columns whose products with ours are the ``sums[..., Z, replicate]``."""
        centred = sums[..., 1:, :] - self._shift[:, None] * sums[..., :1, :]
        return self._inverse.T @ centred * self.scale

    def frame(self, model: Frame, mechanism: Mechanism) -> Frame:
        """Put these rows in the place of the schema sample's, in its frame."""
        named, size = dict(zip(self._names, self.rows.T, strict=False)), len(self.rows)
        x, blocks = mechanism.x, mechanism.blocks
        names = (
            [*x.names, *(f"{blocks.name}[{b}]" for b in blocks.labels[1:])]
            if blocks
            else x.names
        )
        matrix = np.column_stack(
            [self.rows[:, : len(x.names)], self.rows[:, len(self._names) :]]
        )
        tested = tuple(
            outcome
            if outcome.denominator is None
            else replace(
                outcome,
                denominator=named["denominator", outcome.name],
                products={t: named["product", outcome.name, t] for t in model.terms},
            )
            for outcome in model.outcomes.tested
        )
        y = np.column_stack([named["y", outcome.name] for outcome in tested])
        return replace(
            model,
            outcomes=replace(model.outcomes, y=y, tested=tested),
            w=np.column_stack([named["w", term] for term in model.terms]),
            x=Covariates(matrix, tuple(names), tuple(names), Groups.single(size)),
            derived=None,
            kept=np.ones(size, bool),
            precision=2.0**-52,
            weights=model.weights and Variable(model.weights.name, np.ones(size)),
            nobs=self.nobs,
        )

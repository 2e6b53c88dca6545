"""One partition as numbers, coded as every other is."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..assignment.base import Mechanism
from ..assignment.designs.bernoulli import Bernoulli
from ..assignment.designs.complete import Complete
from ..data.frame import Frame
from ..data.rows import SharedRows
from ..errors import Advice
from ..linear.groups import Groups
from .schema_sample import SchemaReader, needs_all_rows

# Numbers that are written out at once.
_CHUNK = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    """Rows, sorted by block and then by cluster.

    Attributes
    ----------
    dropped : int
        How many more the partition had. With `shares_gaps`, one outcome cost another some.
    values : ndarray
        ``[column, row]``, less the layout's centre. The blocks' dummies are not among them.
    starts : ndarray or None
        The first row of each cluster. `arm`, `block` and `propensity` are by unit.
    """

    dropped: int
    shares_gaps: bool = False
    values: np.ndarray
    weights: np.ndarray
    starts: np.ndarray | None
    arm: np.ndarray
    block: np.ndarray
    blocks: int
    propensity: np.ndarray | None

    @cached_property
    def unit_of_row(self) -> np.ndarray:
        """The unit of assignment of each row."""
        rows = len(self.weights)
        if self.starts is None:
            return np.arange(rows)
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=rows))

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis over each unit's rows."""
        return (
            values
            if self.starts is None
            else np.add.reduceat(values, self.starts, axis=-1)
        )

    def chunks(self) -> Iterator[np.ndarray]:
        """Give the weighted rows of Z: a constant, the `values`, and the blocks' dummies."""
        step = max(_CHUNK // (len(self.values) + self.blocks), 2 * len(self.values))
        for first in range(0, len(self.weights), step):
            rows = slice(first, first + step)
            dummies = (
                self.block[self.unit_of_row[rows]] == np.arange(1, self.blocks)[:, None]
            )
            columns = np.vstack(
                [np.ones(dummies.shape[1]), self.values[:, rows], dummies]
            )
            yield (columns * np.sqrt(self.weights[rows])).T

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Give the weighted rows of ``Z @ coefficients``."""
        return np.vstack([chunk @ coefficients for chunk in self.chunks()])


class ColumnLayout:
    """The columns that a test needs, as the `sample` lay them out."""

    def __init__(
        self,
        reader: SchemaReader,
        design: Complete | Bernoulli,
        sample: pd.DataFrame,
        frame: Frame,
    ) -> None:
        self._reader, self.design, self._sample = reader, design, sample
        mechanism = design._apply(frame, 0)
        self.names, columns = zip(*_columns(frame, mechanism), strict=True)
        self._seen = np.array(columns)
        self.centre = self._seen.mean(axis=1)
        self.blocks = mechanism.blocks.count if mechanism.blocks else 1
        self.arms = int(mechanism.sampler.codes.max()) + 1

    def on_sample(self, name: tuple[str, ...]) -> np.ndarray:
        """Give a column's values on the schema sample."""
        return self._seen[self.names.index(name)]

    def read(self, rows: pd.DataFrame) -> Partition | None:
        """Read a partition; None if it is empty."""
        if not len(rows):
            return None
        warnings: list[Advice] = []
        frame = self._reader.frame([rows, self._sample], warnings)
        mechanism = self.design._apply(frame, 0)
        size = int(frame.kept[: len(rows)].sum())
        block = (mechanism.blocks or Groups.single(frame.nobs)).codes[:size]
        cluster = None
        if (
            mechanism.clusters is not None
        ):  # The order of their labels may not be fixed.
            cluster = pd.factorize(mechanism.clusters.codes[:size])[0]
        order: np.ndarray | slice = slice(size)
        if cluster is not None or self.blocks > 1:
            order = np.lexsort([block] if cluster is None else [cluster, block])
        values = np.empty((len(self.names), size))
        columns = dict(_columns(frame, mechanism))
        for j, name in enumerate(self.names):
            seen, column = self._seen[j], columns.get(name)
            if (
                column is None
                or np.abs(column[size:] - seen).max() > 1e-10 * np.abs(seen).max()
            ):
                raise needs_all_rows(name[1])
            values[j] = column[order] - self.centre[j]
        starts = (
            None
            if cluster is None
            else np.flatnonzero(np.diff(cluster[order], prepend=-1))
        )
        firsts = slice(None) if starts is None else starts
        propensity = None
        if isinstance(self.design, Bernoulli):
            prob = self.design.prob
            given = frame.numbers[prob] if isinstance(prob, str) else float(prob)
            propensity = np.broadcast_to(given, frame.nobs)
        return Partition(
            dropped=len(rows) - size,
            shares_gaps=any(isinstance(warning, SharedRows) for warning in warnings),
            values=values,
            weights=np.ones(size)
            if frame.weights is None
            else frame.weights.values[order],
            starts=starts,
            arm=mechanism.sampler.codes[order][firsts],
            block=block[order][firsts].astype(np.intp),
            blocks=self.blocks,
            propensity=None if propensity is None else propensity[order][firsts],
        )


def _columns(
    frame: Frame, mechanism: Mechanism
) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Name each column by its role, and by what the user called it."""
    yield from (
        (("x", n), c)
        for n, c in zip(mechanism.x.names, mechanism.x.matrix.T, strict=True)
    )
    yield from ((("w", n), c) for n, c in zip(frame.terms, frame.w.T, strict=True))
    for outcome in frame.outcomes.tested:
        yield ("y", outcome.name), frame.outcomes.y[:, outcome.columns[0]]
        if (bottom := outcome.denominator) is not None:
            yield ("denominator", outcome.name), bottom
            for term, column in zip(frame.terms, frame.w.T, strict=True):
                yield ("product", outcome.name, term), column * bottom

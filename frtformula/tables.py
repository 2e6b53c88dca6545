"""``freq_weights=``: a frequency table, read as its units or as the table itself.

A table is expanded, and can then do all that any data can. One of more than two million units
stays a table, where the call allows that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .arguments import counted
from .assignment.base import ArmSizes, Assignment
from .data.build import build_frame
from .data.dataset import Dataset
from .data.frame import Frame, Needs
from .data.frequencies import MOST_ROWS, RepeatedRows, expanded, read_counts
from .data.term_table import TermTable
from .errors import Advice, DataWarning, UnsupportedError
from .notes import Remark
from .reading import Assigned, Reading, TableReader
from .sampling.table import TableSampler
from .study.study import Plan
from .sums.table import TableSums
from .support import Feature, Features

_LARGE, _MOST_ARMS = 2_000_000, 24


def frequency_readers(table: Dataset, name: str) -> Iterator[TableReader]:
    """Give the ways to read a table whose counts are in the column `name`, the best first."""
    counts = read_counts(table, name)
    if counts.sum() > _LARGE:
        rows = np.flatnonzero(counts)
        own = counts[rows]
        if (
            len(rows) < 3
        ):  # A frame needs three rows, so two units get rows of their own.
            own[own.argmax()] -= 2
            rows, own = np.append(rows, [counts.argmax()] * 2), np.append(own, [1, 1])
        yield LargeTableReader(RepeatedRows(table, rows, name), counts=own)
    if counts.sum() <= MOST_ROWS:
        yield TableReader(expanded(table, name, counts))


def _unsupported(what: str, cure: str) -> UnsupportedError:
    return UnsupportedError(f"In a table of over {MOST_ROWS:,} units, {what}. {cure}.")


@dataclass(frozen=True)
class LargeTableReader(TableReader):
    """Reads the table's own rows, which have these `counts`."""

    counts: np.ndarray = field(kw_only=True)
    support = TableSums.support
    features: ClassVar[Features] = {Feature.LARGE_TABLE: ()}

    def read(
        self, formula: str, needs: Needs, missing: str, warnings: list[Advice]
    ) -> Reading:
        """Build the frame of the table's rows."""
        frame = build_frame(formula, TermTable(self.dataset, warnings), needs, missing)
        if not frame.outcomes.first("survival"):  # That is refused for its own reason.
            self._require_rowwise(frame, formula, needs, missing)
        if lost := int(self.counts[~frame.kept].sum()):
            message = (
                f"The rows that were dropped stand for {counted(lost, 'unit')}. In so large a "
                "table nothing checks whether the arms lost equal shares, so test an "
                "indicator of the missing values as an outcome."
            )
            warnings.append(Advice(message, category=DataWarning))
        return Reading(frame, None, partial(self._assign, frame))

    def _require_rowwise(
        self, frame: Frame, formula: str, needs: Needs, missing: str
    ) -> None:
        """Refuse a term such as ``center(x)``, which would be computed without the counts.

        Such a term changes when the rows are repeated. A small copy of the table shows that:
        it has each row once, and about three more for each row, in proportion to the counts.
        """
        shares = self.counts / self.counts.sum()
        repeats = 1 + (shares * (3 * len(shares) + 1000)).astype(int)
        rows = np.arange(len(repeats)).repeat(repeats)
        table = TermTable(RepeatedRows(self.dataset, rows, ""), [])
        other = build_frame(formula, table, needs, missing)
        first = np.searchsorted(rows[other.kept], np.flatnonzero(frame.kept))
        own, again = (
            np.hstack([f.outcomes.y, f.w, f.x.matrix]) for f in (frame, other)
        )
        again = again.take(first, axis=0, mode="clip")
        if own.shape != again.shape or not np.allclose(own, again, 1e-12, 0):
            raise _unsupported(
                "each row is read alone, but a term of the formula needs all units at once",
                "Put its values in a column. Covariates need no centring or scaling",
            )

    def _assign(self, frame: Frame, design: Assignment, plan: Plan) -> Assigned:
        seen, counts = design._apply(frame, plan.seed), self.counts[frame.kept]
        assert seen.sampler.support is not None
        if len(seen.sampler.support) > _MOST_ARMS:
            raise _unsupported(
                f"the treatment can have up to {_MOST_ARMS} values",
                "Put them in fewer arms",
            )
        sampler, sizes = TableSampler(seen.sampler, counts, self.support), None
        if (
            seen.arm_sizes
            and frame.kept.all()
            and (p := sampler.probabilities()) is not None
        ):
            moments = counts @ np.transpose([sampler.codes, p[:, 1], p[:, 0] * p[:, 1]])
            sizes = ArmSizes(seen.arm_sizes.label, int(counts.sum()), *moments)
        # The design's other notes and warnings count the table's rows as units.
        joined = Remark.FIXED_EFFECTS, Remark.PROBABILITY
        notes = [note for note in seen.notes if note.kind in joined]
        return (
            replace(frame, nobs=int(counts.sum()), copies=counts),
            replace(seen, sampler=sampler, notes=notes, warnings=(), arm_sizes=sizes),
            lambda _: TableSums(counts),
        )

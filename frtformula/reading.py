"""The first step of every call: its formula is read from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .assignment.base import Assignment, Mechanism
from .checks.group_columns import CandidateGroups
from .data.build import build_frame
from .data.dataset import Dataset
from .data.frame import Frame, Needs
from .data.term_table import TermTable
from .errors import Advice
from .study.study import Plan
from .sums.source import SumSource
from .support import Features

Assigned = tuple[Frame, Mechanism, Callable[[Frame], SumSource] | None]


class Reading(NamedTuple):
    """What a reader gives. `partitioned.reader` has Dask's.

    Attributes
    ----------
    frame : Frame
        All the rows in use, or enough of them to show every level and arm.
    candidates : CandidateGroups or None
        The data's other columns, if the rows are at hand.
    assign : callable
        Applies a design. It gives the frame to fit, the mechanism, and the source of sums
        for what is left of that frame's terms, unless the rows are in memory.
    """

    frame: Frame
    candidates: CandidateGroups | None
    assign: Callable[[Assignment, Plan], Assigned]


@dataclass(frozen=True)
class TableReader:
    """Reads rows in memory: all, or those that `among` marks."""

    dataset: Dataset
    among: np.ndarray | bool = True
    support = SumSource.support
    features: ClassVar[Features] = {}

    def read(
        self, formula: str, needs: Needs, missing: str, warnings: list[Advice]
    ) -> Reading:
        """Build the frame of all the rows."""
        table = TermTable(self.dataset, warnings)
        frame = build_frame(
            formula, table, needs + Needs(counts_losses=True), missing, self.among
        )
        used = table.variables([frame.outcomes.named])
        used += [variable.name for variable in frame.variables]
        used += filter(None, [needs.weights, needs.received])
        return Reading(
            frame,
            CandidateGroups(self.dataset, frame.kept, used),
            lambda design, plan: (
                frame,
                design._read_for(frame)._apply(frame, plan.seed),
                None,
            ),
        )

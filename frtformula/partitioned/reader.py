"""From a call on a Dask DataFrame to its source of sums, in three passes.

The first finds the schema sample, the second the sums of products, and the third draws.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..arguments import counted
from ..assignment.base import ArmSizes, Assignment, Mechanism, name_units
from ..assignment.designs.bernoulli import Bernoulli
from ..assignment.designs.complete import Complete
from ..data.frame import Frame, Needs
from ..data.rows import SharedRows
from ..engine.ranges import Options
from ..errors import Advice, DataWarning, FRTError
from ..linear.groups import Groups
from ..notes import Remark
from ..reading import Assigned, Reading
from ..sampling.replicates import Replicates
from ..study.study import Plan
from ..sums.source import SumSource
from ..support import Feature, Features, check_support
from .drawing import PartitionDraws
from .partition import ColumnLayout
from .passes import Passes, empty_like, with_whole_clusters
from .schema_sample import SchemaReader, unsupported
from .sketch import PartitionTotals, Sketch
from .source import PartitionSums, RemoteSampler

_LARGEST_BLOCK = 10**9  # NumPy's hypergeometric takes no more of one kind.


@dataclass(frozen=True)
class PartitionReader:
    """Reads a Dask DataFrame."""

    data: Any
    scope: Mapping[str, Any]
    options: Options
    support = PartitionSums.support
    features: ClassVar[Features] = {Feature.PARTITIONS: ()}

    def read(
        self, formula: str, needs: Needs, missing: str, warnings: list[Advice]
    ) -> Reading:
        """Build the frame of the schema sample."""
        words = {*re.findall(r"\w+", str(formula))} - {*map(str, self.data.columns)}
        scope = {word: self.scope[word] for word in words if word in self.scope}
        reader = SchemaReader(formula, needs, missing, scope)
        data = self.data[reader.columns(empty_like(self.data))]
        passes = Passes(data, self.options)
        sample = passes.run(lambda rows, _: reader.sample(rows), reader.sample)
        if not len(sample):
            raise FRTError(
                "No rows are left, or the data have none. Check for missing values."
            )
        frame = reader.frame([sample], warnings)
        # The partitions report these themselves, with a cure that works here.
        warnings[:] = [own for own in warnings if not isinstance(own, SharedRows)]
        if frame.nuisance:  # In memory, they may yet be dropped as collinear.
            check_support({Feature.NUISANCE: frame.nuisance}, [self.support])
        if needs.clusters:
            passes = Passes(with_whole_clusters(data, needs.clusters), self.options)
        # Only a known design gets further, so the partitions need no model's columns.
        plain = replace(reader, needs=replace(needs, models=(), every_treatment=False))
        return Reading(frame, None, partial(_assign, passes, plain, sample, frame))


def _assign(
    passes: Passes,
    reader: SchemaReader,
    sample: pd.DataFrame,
    model: Frame,
    design: Assignment,
    plan: Plan,
) -> Assigned:
    """Add up the partitions' products, and put their sketch in the sample's place."""
    assert isinstance(design, Complete | Bernoulli)
    seen = design._apply(model, plan.seed)
    layout = ColumnLayout(reader, design, sample, model)
    totals = passes.run(lambda rows, _: PartitionTotals.of(layout.read(rows), layout))
    counts = totals.counts.sum(axis=0)
    largest = (counts.sum(axis=1) - counts.min(axis=1)).max()
    if isinstance(design, Complete) and largest >= _LARGEST_BLOCK:
        raise unsupported(
            "Complete cannot assign a billion units to one side",
            "Use Bernoulli, or blocks.",
        )
    sketch = Sketch(totals, layout)
    drawing = PartitionDraws(plan.seed, plan.n_resamples, totals.counts)
    frame = sketch.frame(model, seen)
    table = Replicates(seen.sampler, model.w, model.derived).table

    assert table is not None

    def source_for(tested: Frame) -> SumSource:
        columns = table[:, [*map(model.terms.index, tested.terms)]]
        return PartitionSums(passes, layout, sketch, drawing, columns)

    return (frame, _on_all_rows(seen, frame, totals), source_for)


def _on_all_rows(seen: Mechanism, frame: Frame, totals: PartitionTotals) -> Mechanism:
    """Give the mechanism of the schema sample, `seen`, the counts of all the rows."""
    counts = totals.counts.sum(axis=0)
    sampler, clusters = RemoteSampler(int(counts.sum())), seen.clusters
    if clusters is not None:
        codes = np.zeros(len(frame.w), np.intp)
        clusters = Groups(clusters.name, codes, pd.RangeIndex(sampler.units))
    joined = Remark.FIXED_EFFECTS, Remark.PROBABILITY
    notes = [note for note in seen.notes if note.kind in joined]
    if frozen := int(counts[(counts > 0).sum(axis=1) == 1].sum()):
        notes.append(Remark.SINGLE_ARM_BLOCKS(units=name_units(frozen, clusters)))
    if totals.dropped:
        notes.append(Remark.PARTITIONS_DROPPED(rows=counted(totals.dropped, "row")))
    notes.append(
        Remark.PARTITIONS(partitions=counted(len(totals.counts), "Dask partition"))
    )
    warnings: tuple[Advice, ...] = ()
    sizes = seen.arm_sizes and ArmSizes(
        seen.arm_sizes.label, sampler.units, counts[0, 1], *totals.treated_moments
    )
    if totals.shares_gaps:
        message = (
            "Missing values in one outcome cost the others rows, since outcomes share "
            "their rows. Test the outcomes separately to keep them."
        )
        warnings += (Advice(message, category=DataWarning),)
    described = replace(seen, notes=notes, warnings=warnings, arm_sizes=sizes)
    return replace(
        described, sampler=sampler, x=frame.x, clusters=clusters, blocks=None
    )

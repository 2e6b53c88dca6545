"""From a call on a Dask DataFrame to its source of sums, in three passes.

The first finds witnesses, the second the sums of products, and the third draws.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..arguments import counted
from ..assignment.base import Assignment, Mechanism, name_units
from ..assignment.designs.bernoulli import Bernoulli, implausible_count
from ..assignment.designs.complete import Complete
from ..data.frame import Frame, Needs
from ..engine.ranges import Options
from ..errors import Advice, DataWarning, FRTError
from ..linear.groups import Groups
from ..reading import Assigned, Reading
from ..sampling.replicates import Replicates
from ..sampling.sampler import Sampler
from ..study.study import Plan
from ..sums.source import SumSource
from ..support import Feature, Features, check_support
from .drawing import Dealer
from .partition import Layout
from .passes import Passes, empty_like, with_whole_clusters
from .schema_sample import Reader, unsupported
from .sketch import Sketch, Totals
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
        self, formula: str, needs: Needs, missing: str, alarms: list[Advice]
    ) -> Reading:
        """Build the frame of the witnesses."""
        words = {*re.findall(r"\w+", str(formula))} - {*map(str, self.data.columns)}
        scope = {word: self.scope[word] for word in words if word in self.scope}
        reader = Reader(formula, needs, missing, scope)
        data = self.data[reader.columns(empty_like(self.data))]
        passes = Passes(data, self.options)
        witnesses = passes.run(lambda rows, _: reader.witnesses(rows), reader.witnesses)
        if not len(witnesses):
            raise FRTError(
                "No rows are left, or the data have none. Check for missing values."
            )
        frame = reader.frame([witnesses], alarms)
        if frame.nuisance:  # In memory, they may yet be dropped as collinear.
            check_support({Feature.NUISANCE: frame.nuisance}, [self.support])
        if needs.clusters:
            passes = Passes(with_whole_clusters(data, needs.clusters), self.options)
        # Only a known design gets further, so the partitions need no model's columns.
        plain = replace(reader, needs=replace(needs, models=(), every_treatment=False))
        return Reading(frame, None, partial(_assign, passes, plain, witnesses, frame))


def _assign(
    passes: Passes,
    reader: Reader,
    witnesses: pd.DataFrame,
    model: Frame,
    design: Assignment,
    plan: Plan,
) -> Assigned:
    """Add up the partitions' products, and put their sketch in the place of the witnesses."""
    assert isinstance(design, Complete | Bernoulli)
    seen, layout = (
        design._apply(model, plan.seed),
        Layout(reader, design, witnesses, model),
    )
    totals = passes.run(lambda rows, _: Totals.of(layout.read(rows), layout))
    counts = totals.counts.sum(axis=0)
    largest = (counts.sum(axis=1) - counts.min(axis=1)).max()
    if isinstance(design, Complete) and largest >= _LARGEST_BLOCK:
        raise unsupported(
            "Complete cannot deal a billion units to one side",
            "Use Bernoulli, or blocks.",
        )
    sketch, dealer = (
        Sketch(totals, layout),
        Dealer(plan.seed, plan.n_resamples, totals.counts),
    )
    frame, table = (
        sketch.frame(model, seen),
        Replicates(seen.sampler, model.w, model.derived).table,
    )

    assert table is not None

    def source_for(tested: Frame) -> SumSource:
        columns = table[:, [*map(model.terms.index, tested.terms)]]
        return PartitionSums(passes, layout, sketch, dealer, columns)

    return (
        frame,
        _described(seen, frame, RemoteSampler(int(counts.sum())), totals, design),
        source_for,
    )


def _described(
    seen: Mechanism,
    frame: Frame,
    sampler: Sampler,
    totals: Totals,
    design: Complete | Bernoulli,
) -> Mechanism:
    """Say of all the rows what `seen` says of the witnesses."""
    clusters = seen.clusters and Groups(
        seen.clusters.name,
        np.zeros(len(frame.w), np.intp),
        pd.RangeIndex(sampler.units),
    )
    units = (
        name_units(seen.sampler.units, clusters),
        name_units(sampler.units, clusters),
    )
    notes = [note for note in seen.notes if not note.startswith("No overlap")]
    counts = totals.counts.sum(axis=0)
    if frozen := int(counts[(counts > 0).sum(axis=1) == 1].sum()):
        notes.append(
            f"No overlap: {name_units(frozen, clusters)} are in blocks with a single treatment."
        )
    if totals.dropped:
        notes.append(
            f"Dropped {counted(totals.dropped, 'row')} with missing values or no weight."
        )
    notes.append(
        f"The rows stayed in their {counted(len(totals.counts), 'Dask partition')}."
    )
    alarms: tuple[Advice, ...] = ()
    if isinstance(design, Bernoulli):
        treated = (
            f"{frame.treatment} = "
            f"{frame.variables[0].label(frame.variables[0].values.max())}"
        )
        expected, variance = totals.chances
        alarms = implausible_count(int(counts[:, 1].sum()), expected, variance, treated)
    if totals.shares_gaps:
        words = (
            "Missing values in one outcome cost the others rows, since outcomes share "
            "their rows. Test the outcomes separately to keep them."
        )
        alarms += (Advice(words, category=DataWarning),)
    return Mechanism(
        sampler,
        seen.variables,
        frame.x,
        seen.description.replace(*units),
        clusters,
        notes=tuple(notes),
        alarms=alarms,
    )

"""From a call on a Dask DataFrame to the engine's problem, in three passes.

The first finds witnesses, the second the sums of products, and the third draws.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import counted
from ..assignment.base import Assignment, Mechanism, name_units
from ..assignment.choose import Request
from ..assignment.designs.bernoulli import Bernoulli, implausible_count
from ..assignment.designs.complete import Complete
from ..assignment.models.binary import Probit
from ..data.frame import Frame, Needs
from ..data.witnesses import Reader, unsupported
from ..engine.fitting import fit_observed
from ..engine.problem import Plan, Problem
from ..engine.ranges import Options
from ..errors import Advice, DataWarning, FRTError
from ..estimators.choose import estimator_support
from ..features import of_arguments, of_formula
from ..linear.groups import Groups
from ..sampling.replicates import Replicates
from ..sampling.sampler import Sampler
from ..support import check_support
from .drawing import Dealer
from .passes import Passes, with_whole_clusters
from .reading import Layout
from .sketch import Sketch, Totals
from .source import PartitionSums, RemoteSampler

_LARGEST_BLOCK = 10**9  # NumPy's hypergeometric takes no more of one kind.


def prepare(
    arguments: Mapping[str, Any],
    data: Any,
    scope: Mapping[str, Any],
    plan: Plan,
    options: Options,
    alarms: list[Advice],
) -> tuple[Problem, Complete | Bernoulli]:
    """Give the problem, with its replicates added up, and the design that is bound to it."""
    design, needs = _design(arguments, plan)
    formula = arguments["formula"]
    words = {*re.findall(r"\w+", str(formula))} - {*map(str, data.columns)}
    reader = Reader(
        formula, needs, arguments["missing"], {w: scope[w] for w in words if w in scope}
    )
    data = data[reader.columns(data._meta)]
    witnesses = Passes(data, options).run(partial(_witnesses, reader), reader.witnesses)
    if not len(witnesses):
        raise FRTError(
            "No rows are left, or the data have none. Check for missing values."
        )
    model = reader.frame([witnesses], alarms)
    seen = design._apply(model, plan.seed)
    features = of_arguments(arguments, True)
    known = {**features, **of_formula(model)}
    chosen = Probit() if arguments["assignment"] is None and model.x.names else design
    parts = [PartitionSums.support, chosen._support, estimator_support(known)]
    check_support(known, parts)
    table = Replicates(seen.sampler, model.w, model.derived).table
    assert table is not None
    passes = Passes(
        with_whole_clusters(data, needs.clusters) if needs.clusters else data, options
    )
    layout = Layout(reader, design, witnesses, model)
    totals = passes.run(partial(_totals, layout))
    counts = totals.counts.sum(axis=0)
    if (
        isinstance(design, Complete)
        and (counts.sum(axis=1) - counts.min(axis=1)).max() >= _LARGEST_BLOCK
    ):
        raise unsupported(
            "Complete cannot deal a billion units to one side",
            "Use Bernoulli, or blocks.",
        )
    sketch = Sketch(totals, layout)
    frame = sketch.frame(model, seen)
    terms = fit_observed(frame, frame.x, plan.null).frame.terms
    table = table[:, [frame.terms.index(term) for term in terms]]
    dealer = Dealer(plan.seed, plan.n_resamples, totals.counts)
    source = PartitionSums(passes, layout, sketch, dealer, table)
    sampler = RemoteSampler(int(counts.sum()))
    mechanism = _described(seen, frame, sampler, totals, design)
    alarms += mechanism.alarms
    return Problem(
        frame, mechanism, plan, source=source, features=features, parts=parts
    ), design._bound_to(mechanism)


def _witnesses(reader: Reader, rows: pd.DataFrame, place: int) -> pd.DataFrame:
    return reader.witnesses(rows)


def _totals(layout: Layout, rows: pd.DataFrame, place: int) -> Totals:
    return Totals.of(layout.read(rows), layout)


def _design(
    arguments: Mapping[str, Any], plan: Plan
) -> tuple[Complete | Bernoulli, Needs]:
    given = Complete() if arguments["assignment"] is None else arguments["assignment"]
    request = Request.of(given).in_clusters(arguments["clusters"])
    design = request.given if isinstance(request.given, Assignment) else Probit()
    parts = [PartitionSums.support, design._support, plan.statistic._support]
    check_support(of_arguments(arguments, True), parts)
    assert isinstance(request.given, Complete | Bernoulli)
    return request.given, request.needs() + Needs(weights=arguments["weights"])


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

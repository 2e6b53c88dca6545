"""Two ways: one study has one estimate, however it is written down."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np

from frtformula import tables
from frtformula.partitioned.source import PartitionSums
from frtformula.sums.table import TableSums
from frtformula.support import Feature
from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, run_or_skip
from tests.laws.figures import assert_same, estimates
from tests.laws.studies import HARMLESS, simulate


def assert_agree(analysis, study, other, quirk, tolerance=1e-5):
    with study.named_on_failure():
        expected = estimates(run_or_skip(study, quirk, 19)[0], analysis)
    with other.named_on_failure():
        found = estimates(other.run(19)[0], analysis)
        assert_same(expected, found.iloc[: len(expected)], tolerance)


def with_arguments(study, **arguments):
    return replace(study.call, arguments=study.call.arguments | arguments)


def as_custom(study):
    """Give `Custom` 2,000 of the named design's own draws."""
    draws = study.run(19)[0].assignment.sample(2000, rng=1)
    call = with_arguments(study, assignment="Custom(draws)")
    return study.changed(as_custom, call=call, names=study.names | {"draws": draws})


def can_be_custom(analysis):
    """Blocks and balance rules also adjust for themselves, which `Custom` cannot know."""
    design = analysis.design
    if Feature.BLOCKS in analysis.features:
        is_plain = analysis.options == ("no covariates",) and "Rank" not in str(
            analysis
        )
        return design == "Complete('block')" and is_plain
    if design == "Bernoulli('share')" and analysis.has("exposure", "interaction"):
        return False  # It also adjusts for the probability of w, which is not tested.
    is_learnt = analysis.statistic.startswith("Residual")
    return design.startswith(("Complete", "Bernoulli")) and not is_learnt


@cases("custom", can_be_custom, quirks=HARMLESS)
def test_a_named_design_or_the_same_as_custom(analysis, seed, quirk):
    study = simulate(analysis, seed, 200, 1.0, quirk)
    other = as_custom(study)
    with other.named_on_failure():
        named, custom = (s.run(19)[0].tidy() for s in (study, other))
        # The draws give the probabilities with a Monte Carlo error.
        gaps = (named["estimate"] - custom["estimate"]) / named["std_error"]
        assert gaps.abs().max() < 0.25


def counts_for(study, largest):
    return np.append(largest, 1 + np.arange(len(study.data) - 1) % 3)


def repeated(study, largest=2):
    data = study.data.loc[study.data.index.repeat(counts_for(study, largest))]
    return study.changed(repeated, largest, data=data)


def as_counts(study, largest=2):
    data = study.data.assign(n=counts_for(study, largest))
    call = with_arguments(study, freq_weights="'n'")
    return study.changed(as_counts, largest, data=data, call=call)


def can_be_counts(analysis):
    """A rule of balance, or a matrix of ties, is for the rows as they are."""
    design = analysis.design.partition("(")[0]
    is_for_rows = design in ("Custom", "Rerandomized") or "signed" in analysis.statistic
    return not is_for_rows and not analysis.has("exposure", "spillover")


@cases("counts", can_be_counts, quirks=HARMLESS, pairs=0)
def test_rows_or_counts(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    assert_agree(analysis, repeated(study), as_counts(study), quirk)


def can_stay_a_table(analysis):
    return analysis.supports(Feature.LARGE_TABLE, source=[TableSums.support])


@cases("tables", can_stay_a_table, quirks=HARMLESS)
def test_rows_or_counts_that_are_never_expanded(analysis, seed, quirk, monkeypatch):
    monkeypatch.setattr(tables, "_LARGE", 0)
    study = simulate(analysis, seed, 80, 1.0, quirk)
    study.data.loc[0, ["y", "choice"]] = 0.0, "no"  # The large count must not be lost.
    assert_agree(analysis, repeated(study, 5000), as_counts(study, 5000), quirk)


def as_partitions(study):
    """Deal the rows out, so that every cluster is split, and stored in more than one type."""
    pieces = [study.data[k::3] for k in range(3)]
    pieces[1] = pieces[1].astype({"unit": float})
    data = dd.from_map(lambda k: pieces[k], range(3), meta=study.data[:0])
    return study.changed(as_partitions, data=data)


def can_be_partitions(analysis):
    source = [PartitionSums.support]
    return analysis.supports(Feature.PARTITIONS, source=source) and not analysis.has(
        "dose"
    )


@cases("partitions", can_be_partitions, quirks=HARMLESS, pairs=0)
def test_rows_or_partitions(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    assert_agree(analysis, study, as_partitions(study), quirk)


def among_others(study):
    data = study.data.assign(extra=1 * (study.data.x**2 > study.data.z))
    call = replace(study.call, outcomes=(*study.call.outcomes, "extra"))
    return study.changed(among_others, data=data, call=call)


@cases("outcomes", lambda analysis: not analysis.has("nominal"))
def test_alone_or_among_other_outcomes(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    assert_agree(analysis, study, among_others(study), quirk)


def as_terms(study):
    """Compute in the formula what were columns, and the other way for a panel's dates."""
    terms = {"x": "I(1 * x)", "job": "C(job)", "y": "I(y + 0)"}
    call = replace(
        study.call,
        outcomes=tuple(terms.get(name, name) for name in study.call.outcomes),
        covariates=tuple(terms.get(name, name) for name in study.call.covariates),
    )
    if call.treatment == ("I(day >= adopted)",):
        call = replace(call, treatment=("w",))
    elif call.treatment == ("w",) and study.data.w.dtype != "category":
        call = replace(call, treatment=("I(1 * w)",))
    return study.changed(as_terms, call=call)


@cases("terms")
def test_a_column_or_a_term(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    assert_agree(analysis, study, as_terms(study), quirk)

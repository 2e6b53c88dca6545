"""Names: order, labels, units, time zones and unused columns change no figure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, run_or_skip
from tests.laws.figures import assert_same, estimates
from tests.laws.studies import simulate


def reversed_covariates(study):
    call = replace(study.call, covariates=study.call.covariates[::-1])
    return study.changed(reversed_covariates, call=call)


def shuffled_rows(study):
    order, names = np.random.default_rng(0).permutation(len(study.data)), {}
    names["draws"] = lambda rng, size: study.names["draws"](rng, size)[:, order]
    if "ties" in study.names:
        names["ties"] = study.names["ties"][order][:, order]
    return study.changed(shuffled_rows, data=study.data.iloc[order], names=names)


def other_labels(study):
    data = study.data.assign(
        job=study.data.job.map({"farm": "zoo", "shop": "mill", "rare": "abbey"}),
        block=study.data.block.map(dict(enumerate("DACB"))),
        pair=1000 - study.data.pair,
        unit="no. " + (study.data.unit * 7919 % 10007).astype(str),
    )
    return study.changed(other_labels, data=data)


def other_units(study):
    data = study.data.assign(
        x=5e3 - 1e3 * study.data.x,
        skewed=1e-6 * study.data.skewed,
        size=37 * study.data["size"],
        time=study.data.time / 7 * 0.1,
    )
    if "day" in data:
        data["day"] = data.day.dt.tz_convert("America/New_York")
        data["adopted"] = data.adopted.dt.tz_convert("Europe/London").dt.as_unit("s")
    return study.changed(other_units, data=data)


def unused_columns(study):
    n = len(study.data)
    data = study.data.assign(
        blob=np.array([b"\xff", b"a", b"b"] * n)[:n],
        nested=[{"a": [1]}] * n,
        mixed=([1, "one", None, 2.5] * n)[:n],
        empty=np.nan,
        bins=pd.cut(np.arange(n), 4),
        huge=[2**100 + k % 3 for k in range(n)],
    )
    return study.changed(unused_columns, data=data)


CHANGES = reversed_covariates, shuffled_rows, other_labels, other_units, unused_columns


def changes_for(analysis):
    """A learner's folds follow the rows' order, and it sees the columns as they are coded."""
    if analysis.statistic == "'ipw'" and analysis.design.startswith("Rerandomized"):
        return (
            reversed_covariates,
            other_units,
            unused_columns,
        )  # Its weights are simulated.
    is_learnt = analysis.statistic.startswith("Residual")
    return (unused_columns,) if is_learnt else CHANGES


@cases("names")
def test_no_estimate_or_error_changes(analysis, seed, quirk):
    study = simulate(analysis, seed, 80, 1.0, quirk)
    with study.named_on_failure():
        expected = estimates(run_or_skip(study, quirk, 19)[0], analysis)
    for change in changes_for(analysis):
        with (other := change(study)).named_on_failure():
            assert_same(expected, estimates(other.run(19)[0], analysis))


def is_enumerated(analysis):
    """Tell whether a dozen units have few assignments, and are enough for the analysis."""
    is_large = analysis.has("dose", "three arms", "own rows") or analysis.is_modelled
    return (
        analysis.has("no covariates") and not is_large and "Cus" not in analysis.design
    )


@cases("exact names", is_enumerated, quirks=("ties",))
def test_no_exact_pvalue_changes(analysis, seed, quirk):
    units = 8 if analysis.design == "Panel('unit', 'day')" else 12
    study = simulate(analysis, seed, units, 1.0, quirk)
    with study.named_on_failure():
        result, _ = run_or_skip(study, "one treated unit", 5000)
        assert result.exact
    for change in changes_for(analysis):
        with (other := change(study)).named_on_failure():
            pvalues = other.run(5000)[0].pvalues.to_numpy()
            assert pvalues == pytest.approx(result.pvalues.to_numpy(), rel=1e-9)

"""However the rows are typed, split and ordered, Dask gives what memory gives."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from frtformula import Bernoulli, Complete, FRTError, frt


def sites(rng, n=1500):
    """Simulate sites that differ in their outcomes and in their share treated."""
    site, school = rng.integers(3, size=n), rng.integers(100, size=n)
    return pd.DataFrame(
        {
            "site": site,
            "g": rng.integers(4, size=n),
            "school": school,
            "w": 1 * (rng.random(n) < 0.3 + 0.2 * site),
            "v": rng.permutation(100)[school] % 2,
            "y": site + rng.normal(size=n),
        }
    )


def partitioned(pieces):
    return dd.from_map(lambda k: pieces[k], range(len(pieces)), meta=pieces[0].iloc[:0])


def own_categories(column, rng):
    return pd.Categorical(column, rng.permutation(column.unique()))


def as_text(column):
    return "level " + column.astype(str)


KINDS = [
    lambda column, rng: column,
    lambda column, rng: column.astype("Int64"),
    lambda column, rng: column.astype("float32"),
    lambda column, rng: as_text(column),
    lambda column, rng: pd.to_datetime(column, unit="D"),
    own_categories,
    lambda column, rng: own_categories(as_text(column), rng),
    lambda column, rng: pd.Categorical(column, range(100), ordered=True),
]
CALLS = [
    ("y ~ w | C(g)", Complete("site")),
    ("y ~ w | i(g) + C(site)", Bernoulli(0.5)),
    ("y ~ C(v) | C(site)", Complete(clusters="school")),
]


def assert_alike(got, want):
    got, want = got.tidy(), want.tidy()
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(got[columns], want[columns], rtol=1e-7)
    assert abs(got.pvalue[0] - want.pvalue[0]) <= 5.5 * want.mc_error[0] + 0.005


@pytest.mark.parametrize("seed", range(len(KINDS) * len(CALLS)))
@pytest.mark.filterwarnings("ignore:w is related to the covariate C.site")
def test_any_dtypes_and_partitions(seed):
    rng = np.random.default_rng(seed)
    data = sites(rng).sort_values(["y", "site", "g"][seed % 5 % 3])
    cuts = np.sort(rng.integers(len(data), size=rng.integers(1, 5)))
    pieces = [
        data.iloc[a:b].copy() for a, b in itertools.pairwise([0, *cuts, len(data)])
    ]
    for j, name in enumerate(["site", "g", "school"]):
        for piece in pieces:
            piece[name] = KINDS[(seed + 3 * j) % len(KINDS)](piece[name], rng)
    formula, design = CALLS[seed % len(CALLS)]
    got, want = (
        frt(formula, own, assignment=design, n_resamples=999, rng=1)
        for own in (partitioned(pieces), data)
    )
    assert_alike(got, want)


def test_parquet_files_whose_dictionaries_differ(tmp_path):
    data = sites(np.random.default_rng(0), 3000)
    data["site"] = as_text(data.site)
    for k in range(6):
        own = data.iloc[k::6]
        site = pa.array(own.site.tolist()).dictionary_encode()
        columns = {"site": site, "w": own.w.to_numpy(), "y": own.y.to_numpy()}
        pq.write_table(pa.table(columns), tmp_path / f"{k}.parquet")
    got, want = (
        frt("y ~ w", own, assignment=Complete("site"), n_resamples=999, rng=1)
        for own in (dd.read_parquet(tmp_path), data)
    )
    assert_alike(got, want)


@pytest.mark.parametrize("name", ["_partitions", "column 0", "1", 1])
def test_any_name_for_the_clusters(name):
    data = sites(np.random.default_rng(0)).rename(columns={"school": name})
    got, want = (
        frt("y ~ v", own, clusters=str(name), n_resamples=999, rng=1)
        for own in (dd.from_pandas(data, 3), data)
    )
    assert_alike(got, want)


@pytest.mark.parametrize(("formula", "design"), CALLS)
def test_the_order_of_rows_may_change_from_pass_to_pass(formula, design):
    data = dd.from_pandas(sites(np.random.default_rng(0)), 3)
    restless = data.map_partitions(lambda rows: rows.sample(frac=1))
    got, want = (
        frt(formula, own, assignment=design, statistic="robust", n_resamples=99, rng=1)
        for own in (restless, data)
    )
    np.testing.assert_allclose(got.null_distribution, want.null_distribution, rtol=1e-7)


@pytest.mark.parametrize(("formula", "design"), CALLS)
def test_rows_that_change_are_refused(formula, design):
    data = dd.from_pandas(sites(np.random.default_rng(0)), 3)
    noisy = data.map_partitions(lambda rows: rows.sample(frac=0.9))
    with pytest.raises(FRTError, match=r"changed between two passes.*persist"):
        frt(formula, noisy, assignment=design)
    assert frt(formula, noisy.persist(), assignment=design, n_resamples=9).nobs == 1350


def test_scales_that_disagree_are_refused():
    data = sites(np.random.default_rng(0))
    pieces = [
        data.assign(g=pd.Categorical(data.g, order, ordered=True))
        for order in ([0, 1, 2, 3], [3, 2, 1, 0])
    ]
    with pytest.raises(FRTError, match="do not agree on the order"):
        frt("y ~ w | g", partitioned(pieces), assignment=Complete())

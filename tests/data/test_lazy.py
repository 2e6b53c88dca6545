"""A query gives what its table gives, and only the columns in use are collected."""

import duckdb
import pandas as pd
import polars as pl
import pytest

from frtformula import FRTError, frt
from tests.helpers import observational, run_call, words_of

TABLE = observational(120, 0).drop(columns="grade")
TABLE = TABLE.assign(n=1 + TABLE["count"], whole=TABLE.site % 2, p=0.5)
QUERIES = {"polars": lambda d: pl.from_pandas(d).lazy(), "duckdb": duckdb.from_df}


@pytest.mark.parametrize("library", QUERIES)
@pytest.mark.parametrize(
    "call",
    [
        "'y ~ dose | x1 + I(x2**2)', data",
        "'y + y2 ~ arm', data, assignment=Complete('site'), weights='positive'",
        "'y ~ whole', data, clusters='site', received='dose'",
        "'y ~ binary', data, assignment=Bernoulli('p'), freq_weights='n'",
        "'y ~ binary', data, assignment='binary ~ x1', estimand='ATE'",
        "'I(y - y2) ~ 1', data",
        "'y ~ dose | . - arm - site - p', data, assignment=Gaussian()",
    ],
)
def test_a_query_gives_the_tables_result(library, call):
    lazy, eager = (
        run_call(f"frt({call})", data)[0] for data in (QUERIES[library](TABLE), TABLE)
    )
    pd.testing.assert_frame_equal(lazy.tidy(), eager.tidy())


def test_other_columns_are_never_computed():
    failing = pl.col("arm").cast(pl.Int64).alias("number")
    query = pl.from_pandas(TABLE[["y", "dose", "arm"]]).lazy().with_columns(failing)
    with pytest.raises(pl.exceptions.InvalidOperationError):
        query.collect()
    assert "2 other columns went unchecked" in words_of(frt("y ~ dose", query, rng=0))


@pytest.mark.parametrize("library", QUERIES)
@pytest.mark.parametrize("options", [{"clusters": "sites"}, {"freq_weights": "sites"}])
def test_a_misspelt_column_is_looked_for_among_all(library, options):
    with pytest.raises(FRTError, match="Did you mean 'site'"):
        frt("y ~ whole", QUERIES[library](TABLE), **options)

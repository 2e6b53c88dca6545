"""Data that are easily misread: each is read rightly, or draws a warning with the cause."""

import contextlib
import datetime
import decimal
import importlib
import io
import pkgutil
import re
import zoneinfo

import causaldata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic.transforms import basis_spline

import frtformula as ff
from frtformula import DataWarning, FRTError, frt
from frtformula.data.codes import missing_codes
from frtformula.data.labels import check_arms, check_labelled_numbers, check_lost_arm
from frtformula.formula.functions import FUNCTIONS
from frtformula.formula.parse import parse_test
from tests.helpers import quiet

ROWS = np.arange(80)
Y, W = np.random.default_rng(0).normal(size=80) + ROWS // 4, ROWS % 2


@pytest.mark.parametrize("base", [10**17, 2**63 + 5])
@pytest.mark.parametrize(
    "make",
    [
        lambda d: d,
        lambda d: pa.table(d | {"b": pa.array(d["b"], pa.uint64())}),
        lambda d: d | {"b": pa.array(d["b"], pa.uint64())},
        lambda d: pl.DataFrame(d, schema_overrides={"b": pl.UInt64}),
        lambda d: d | {"b": [b and decimal.Decimal(b) for b in d["b"]]},
        lambda d: d | {"b": [b or np.nan for b in d["b"]]},
        lambda d: (
            d | {"b": np.ma.masked_equal(np.array([b or 0 for b in d["b"]], "u8"), 0)}
        ),
    ],
)
def test_long_identifiers_with_a_gap(make, base):
    def run(data):
        return frt("y ~ w", data, assignment=ff.Complete("b"), rng=0)

    short = [None, *(ROWS[1:] // 4 + 1).tolist()]
    got = run(make({"y": Y, "w": W, "b": [b and b + base for b in short]}))
    assert "within 20 blocks" in " ".join(str(got.summary()).split())
    assert got.tidy().equals(run({"y": Y, "w": W, "b": short}).tidy())


def test_long_identifiers_in_arithmetic_and_as_floats():
    data = {"y": Y, "user": 10**17 + ROWS, "w": W}
    assert (
        frt("y ~ I(user % 2)", data, rng=0).pvalue == frt("y ~ w", data, rng=0).pvalue
    )
    with pytest.warns(DataWarning, match="may have merged"):
        frt("y ~ w", data | {"b": 1e17 + ROWS // 4}, assignment=ff.Complete("b"))


@pytest.mark.parametrize(
    "make",
    [
        pl.DataFrame,
        pa.table,
        dict,
        lambda d: pd.DataFrame(d | {"ts": pd.Series(d["ts"], dtype=object)}),
    ],
)
def test_time_zones_are_kept(make):
    zone = zoneinfo.ZoneInfo("America/New_York")
    times = [
        datetime.datetime(2024, 1 + k % 12, 1, k % 24, tzinfo=zone)
        for k in ROWS.tolist()
    ]
    got = quiet("y ~ I(ts.dt.hour < 12)", make({"y": Y, "ts": times}), rng=0)
    morning = ROWS % 24 < 12
    assert got.tidy().estimate[0] == pytest.approx(
        Y[morning].mean() - Y[~morning].mean()
    )


def test_levels_that_are_not_listed_are_dropped(study):
    got = frt('y ~ C(arm, levels=["c", "a"])', study, rng=0)
    means = study.groupby("arm").y.mean()
    assert got.nobs == (study.arm != "b").sum()
    assert got.tidy().estimate[0] == pytest.approx(means["a"] - means["c"])
    assert "value ('b') is not among the levels" in " ".join(str(got.summary()).split())
    with pytest.warns(DataWarning, match="List every level"):
        result = frt(
            "y2 ~ dose | C(arm, levels=c('c', 'a'))", study, assignment=ff.Complete()
        )
    assert result.nobs == got.nobs


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ binary * x1 | x1", "y ~ binary + binary:x1 | x1"),
        ("y ~ binary | arm^grade", "y ~ binary | C(arm):C(grade)"),
        ("y ~ binary | i(site)", "y ~ binary | C(site)"),
        ("y ~ relevel(factor(arm), ref='c')", "y ~ C(arm, contr.treatment('c'))"),
        ("y ~ relevel(arm, 'c')", "y ~ C(arm, contr.treatment('c'))"),
        ("y ~ i(arm, ref='c')", "y ~ C(arm, contr.treatment('c'))"),
        ("y ~ I(arm.isin(c('a', 'b')))", "y ~ I(arm != 'c')"),
        ("y ~ binary | poly(x1, 2, raw=TRUE)", "y ~ binary | x1 + I(x1**2)"),
    ],
)
def test_the_spellings_of_other_tools(study, typed, meant):
    i = c = 3  # noqa: F841  The caller's loop counters are not functions.
    got, want = (
        quiet(formula, study, assignment=ff.Complete(), rng=0).tidy()
        for formula in (typed, meant)
    )
    np.testing.assert_allclose(got.iloc[:, 2:], want.iloc[:, 2:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dose | i.site", r"written C\(site\)"),
        ("y ~ dose | c(site)", r"capital C\(\)"),
    ],
)
def test_spellings_that_name_their_equivalent(study, formula, message):
    with pytest.raises(FRTError, match=message):
        frt(formula, study)


@pytest.mark.parametrize("code", [-99, 999, -2147483648, 999.9, -9])
@pytest.mark.parametrize("column", ["y", "w", "age"])
def test_codes_for_missing(code, column):
    data = pd.DataFrame({"y": ROWS % 7, "w": W, "age": 20 + ROWS % 41}, dtype=float)
    data.loc[:2, column] = code
    with pytest.warns(DataWarning, match=f"'{column}' has {code} in 3 rows"):
        quiet("y ~ w | age", data, assignment=ff.Complete(), n_resamples=9)


def test_a_labelled_stata_number(tmp_path):
    rows = np.arange(300)
    data = pd.DataFrame({"y": np.sin(rows), "w": rows % 7 % 2, "age": 41 + rows % 50})
    data.to_stata(tmp_path / "s.dta", value_labels={"age": {90: "90 or older"}})
    with pytest.warns(DataWarning, match="convert_categoricals=False"):
        frt("y ~ w | age", pd.read_stata(tmp_path / "s.dta"), assignment=ff.Complete())


@pytest.mark.parametrize("arms", [["None", "cash", "voucher"], ["None", "cash"]])
def test_an_arm_named_none(arms):
    text = pd.DataFrame({"y": Y, "arm": np.resize(arms, 80)}).to_csv()
    with (
        pytest.warns(DataWarning, match="keep_default_na"),
        contextlib.suppress(FRTError),
    ):
        frt("y ~ arm", pd.read_csv(io.StringIO(text)))
    whole = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    assert frt("y ~ arm", whole).nobs == 80


def test_a_misspelt_arm():
    arms = np.resize(["control", "dose 10"], 79).tolist()
    with pytest.warns(
        DataWarning, match="'contorl' of 1 row, which nearly matches 'control'"
    ):
        frt("y ~ arm", {"y": Y, "arm": [*arms, "contorl"]})
    assert frt("y ~ arm", {"y": Y, "arm": [*arms, "dose 100"]}).nobs == 80


@pytest.mark.parametrize("mark", [";", "\t"])
def test_a_file_whose_columns_were_not_split(mark):
    text = pd.DataFrame({"y": Y, "w": W}).to_csv(sep=mark, index=False)
    with pytest.raises(FRTError, match=re.escape(f"sep={mark!r}")):
        frt("y ~ w", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "name", [m.name for m in pkgutil.iter_modules(causaldata.__path__)]
)
def test_real_data_stay_quiet(name):
    data = importlib.import_module(f"causaldata.{name}").load_pandas().data
    for label, column in data.items():
        present = column.dropna()
        assert not missing_codes(present), label
        assert not check_lost_arm(label, column, np.ones(len(column), bool)), label
        if not pd.api.types.is_numeric_dtype(column) and present.nunique() < 60:
            counts = present.value_counts().loc[lambda c: c > 0]
            if column.dtype == "category":
                assert not check_labelled_numbers(label, counts.index), label
            assert not check_arms(label, counts.index, counts.to_numpy()), label


def test_the_linear_spline_is_formulaics():
    x, other = np.random.default_rng(0).normal(size=(2, 50)) * [[1], [3]]
    states = {}, {}
    for values in (x, other):
        got = FUNCTIONS["bs"](values, knots=[0.5, -1], degree=1, _state=states[0])
        want = basis_spline(
            values, knots=[-1, 0.5], degree=1, extrapolation="extend", _state=states[1]
        )
        assert list(got) == list(want)
        np.testing.assert_allclose(list(got.values()), list(want.values()), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "a",
        "b:a + c + a:b + c",
        "a:a + log(b):`c d`",
        "`+` + `:`:a",
        "a + `1` + C(b):c:a",
    ],
)
def test_a_plain_sum_is_read_as_formulaic_reads_it(text):
    def read(covariates):
        terms = parse_test(f"y ~ w | {covariates}")[2].terms()
        return [[(f.expr, f.eval_method) for f in term] for term in terms]

    assert read(text) == read(f"({text})")


def test_splines_that_differ_only_in_their_knots_are_two_terms():
    data = {"y": Y, "w": W, "x": ROWS}
    one, other = "[10, 20, 30, 40]", "[10, 20, 30.5, 60]"
    both = f"bs(x, knots={one}, degree=1) + bs(x, knots={other}, degree=1)"
    union = "bs(x, degree=1, knots=(10, 20, 30, 30.5, 40, 60))"
    found, want = (
        frt(f"y ~ w | {terms}", data, assignment=ff.Complete(), n_resamples=1).tidy()
        for terms in (both, union)
    )
    assert found.estimate[0] == pytest.approx(want.estimate[0], rel=1e-9)

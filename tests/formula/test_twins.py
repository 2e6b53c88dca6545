"""An ordinary frame gives the same answer as its clean twin."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import frtformula as ff
from frtformula import Complete, DataWarning, FRTError
from tests.helpers import quiet

FORMULA = "y ~ w | x + age + I(age**2) + g"


@pytest.fixture
def clean():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=80).astype("float32").astype(float),
            "w": rng.integers(0, 2, 80) * 1.0,
            "x": rng.normal(size=80).astype("float32").astype(float),
            "age": rng.integers(18, 120, 80) * 1.0,
            "g": pd.Series(rng.choice(list("pqr"), 80), dtype=object),
        }
    )


def answer(data, formula=FORMULA, **options):
    result = quiet(formula, data, n_resamples=199, rng=0, **options)
    return [result.nobs, *result.tidy().iloc[:, 2:].to_numpy().ravel()]


def same(got, want):
    np.testing.assert_allclose(got, want, rtol=1e-7)


def with_gaps(data):
    data = data.copy()
    for row, name in enumerate(data.columns):
        data.loc[3 * row, name] = None
    return data


CONTAINERS = {
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(
        pl.col("g").cast(pl.Categorical), pl.col("age").cast(pl.Int8)
    ),
    "polars enum": lambda d: pl.from_pandas(d).with_columns(
        pl.col("g").cast(pl.Enum(list("pqrs"))), pl.col("w").cast(pl.Boolean)
    ),
    "pyarrow": pa.Table.from_pandas,
    "pyarrow dictionary": lambda d: pa.Table.from_pandas(
        d.astype({"g": "category", "age": "Int16"})
    ),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of polars series": lambda d: pl.from_pandas(d).to_dict(),
    "records": lambda d: d.to_records(index=False),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "unsorted index": lambda d: d.set_axis(d.index[::-1]),
    "multi-level index": lambda d: d.set_index([d.index % 3, d.index % 2]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"g": "string"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(decimal.Decimal, na_action="ignore")),
    "float32": lambda d: d.astype({"x": "float32", "y": "float32", "age": "float32"}),
    "nullable small": lambda d: d.astype(
        {"age": "Int8", "w": "boolean", "x": "Float32"}
    ),
    "sparse": lambda d: d.astype({"w": "Sparse[float]"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, list("apqrz"))),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_and_dtypes(clean, container, gaps):
    data = with_gaps(clean) if gaps else clean
    same(
        answer(CONTAINERS[container](data)),
        answer(data.dropna().reset_index(drop=True)),
    )


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int64"])
def test_small_integers_do_not_overflow(clean, dtype):
    formula = "y ~ w | age + I(age**2) + I(age**10 / 1e20) + I(age - 50):x"
    same(answer(clean.astype({"age": dtype}), formula), answer(clean, formula))


@pytest.mark.parametrize(
    "code",
    [
        lambda w: w + 1,
        lambda w: w.astype(bool),
        lambda w: w.map({0: "ctl", 1: "trt"}),
        lambda w: w.astype(int).astype(str),
        lambda w: w.astype("category"),
        lambda w: pd.Categorical(
            w.map({0: "placebo", 1: "drug"}), ["unused", "placebo", "drug"]
        ),
    ],
)
@pytest.mark.parametrize(
    "assignment", [None, Complete("g"), ff.Bernoulli(0.5)], ids=repr
)
def test_treatment_codings(clean, code, assignment):
    options = {"assignment": assignment, "alternative": "greater"}
    same(answer(clean.assign(w=code(clean.w)), **options), answer(clean, **options))


@pytest.mark.parametrize(
    "code",
    [
        lambda k: k * 0.1,
        lambda k: k + 2**60,
        lambda k: pd.array(k + 2**60, dtype="Int64"),
        lambda k: [f"id{v:02}" for v in k],
        lambda k: pd.Categorical(k, range(-1, 50)),
        lambda k: pd.Timestamp("2020-01-01") + pd.to_timedelta(k, "D"),
    ],
)
def test_blocks_and_clusters_of_any_dtype(clean, code):
    cluster = np.arange(80) // 2
    data = clean.assign(c=cluster, b=cluster // 8, w=np.where(cluster % 3, 0.1, 0.7))
    other = data.assign(
        c=code(cluster), b=code(cluster // 8), w=data.w.astype("float32")
    )
    got, want = (answer(d, assignment=Complete("b", "c")) for d in (other, data))
    np.testing.assert_allclose(got, want, rtol=1e-6)


def test_redundant_covariates_are_dropped_and_named(clean):
    data = clean.assign(one=0.1, copy=clean.x, total=clean.x / 3 + clean.age, lone="k")
    formula = f"{FORMULA} + one + copy + total + lone"
    same(answer(data, formula), answer(clean))
    assert "collinear: 'one', 'copy', 'total'" in str(
        quiet(formula, data, rng=0).summary()
    )
    np.testing.assert_allclose(
        answer(data.astype({"total": "float32"}), formula), answer(clean), rtol=1e-6
    )


@pytest.mark.parametrize("scale", [1e-9, 1e12, 1e-90, 1e90])
def test_covariates_of_any_scale(clean, scale):
    same(answer(clean.assign(x=clean.x * scale)), answer(clean))


@pytest.mark.parametrize("term", ["day", "center(day)", "bs(day, df=4)"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.dt.date,
        lambda d: d.dt.tz_localize("UTC"),
        lambda d: d - d.min(),
        lambda d: d.dt.to_period("D"),
    ],
)
def test_a_date_is_a_number(clean, term, convert):
    day = convert(pd.Timestamp("2020-01-01") + pd.to_timedelta(clean.age, "D"))
    same(
        answer(clean.assign(day=day), f"y ~ w | {term}"),
        answer(clean.assign(day=clean.age), f"y ~ w | {term}"),
    )


class TestMissing:
    @pytest.fixture
    def data(self, clean):
        return with_gaps(
            clean.assign(b=np.arange(80) // 20, c=np.arange(80) * 1.0, unused=0.0)
        )

    @pytest.mark.parametrize(
        ("assignment", "used"),
        [
            (Complete("b", "c"), ["b", "c"]),
            (ff.Probit("w ~ scale(age) + g", clusters="c"), ["age", "g", "c"]),
        ],
    )
    def test_one_common_set_of_rows(self, data, assignment, used):
        formula, twin = "y ~ w | center(x)", data.dropna(subset=["y", "w", "x", *used])
        same(
            answer(data, formula, assignment=assignment),
            answer(twin, formula, assignment=assignment),
        )
        assert f"Dropped {3 + len(used)} rows" in str(
            quiet(formula, data, assignment=assignment).summary()
        )

    def test_raise_names_the_columns(self, data):
        with pytest.raises(FRTError, match=r"y \(1\), w \(1\), x \(1\)\."):
            ff.frt("y ~ w | x", data, missing="raise")

    def test_one_outcome_costing_another_rows_is_queried(self, clean):
        data = clean.assign(z=clean.x.mask(clean.index < 9))
        with pytest.warns(DataWarning, match="'z' cost the outcome 'y' 9 rows"):
            ff.frt("y + z ~ w", data)
        assert ff.frt("y + z ~ w", data.assign(y=data.y.mask(data.z.isna()))).nobs == 71

    def test_a_term_that_fills_gaps_keeps_the_rows(self, clean):
        data = clean.assign(x=clean.x.mask(clean.index < 9))
        twin = clean.assign(x=data.x.fillna(0), gap=data.x.isna())
        same(
            answer(data, "y ~ w | I(x.fillna(0)) + I(x.isna())"),
            answer(twin, "y ~ w | x + gap"),
        )


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ w | .", "y ~ w | x + age + g"),
        ("y~w|.-g", "y ~ w | x + age"),
        ("y ~ w + w:x | .", "y ~ w + w:x | x + age + g"),
        ("y ~ w | 1", "y ~ w"),
        ("y ~ w | x - 1", "y ~ w | x"),
        ("y ~ 0 + w | 0 + x", "y ~ w | x"),
        ("log(age + 1) ~ w", "I(np.log1p(age)) ~ w"),
        ("y ~ w | factor(g)", "y ~ w | g"),
        ("y ~ as.factor(w) | C(g, contr.sum)", "y ~ w | g"),
        ("cbind(y, log(age + 1)) ~ w", "y + log(age + 1) ~ w"),
        ("y ~ w | I(age^2)", "y ~ w | I(age**2)"),
        ("y ~ w | I((age + 1)^2 + 3 * x^2)", "y ~ w | I((age + 1)**2 + 3 * x**2)"),
        ("y ~ w | (x + age)^2", "y ~ w | x * age"),
        ("y ~ w | poly(age, 2)", "y ~ w | age + I(age**2)"),
        ("y ~ w | I((x > 0) + (age > 50))", "y ~ w | I(1 * (x > 0) + 1 * (age > 50))"),
        (
            "y ~ w | I((g == 'p') & (age > 50))",
            "y ~ w | I(1 * (g == 'p')):I(1 * (age > 50))",
        ),
        ("y ~ w |\n  x +\n  age", "y ~ w | x + age"),
    ],
)
def test_spellings(clean, typed, meant):
    same(answer(clean, typed), answer(clean, meant))


def test_the_dot_leaves_out_the_designs_columns_and_serves_a_model(clean):
    data = clean.assign(id=[f"u{i:02}" for i in range(80)])
    same(
        answer(data, "y ~ w | .", assignment=Complete(clusters="id")),
        answer(data, "y ~ w | x + age + g", assignment=Complete(clusters="id")),
    )
    same(
        answer(clean, "y ~ w", assignment="w ~ ."),
        answer(clean, "y ~ w", assignment="w ~ x + age + g"),
    )


@pytest.mark.parametrize(
    "name",
    [
        "x.1",
        "a.b.c",
        "`my var`",
        "âge",
        "class",
        "`lambda`",
        "C",
        "I",
        "log",
        "`2x`",
        "`a|b ~ c^2`",
        "`log(x)`",
    ],
)
@pytest.mark.parametrize("column", ["y", "w", "age"])
def test_odd_names(clean, column, name):
    template = (
        "{y} + I({y}**2) ~ {w} + I({w} * {age}) | {age} + log({age}) + C(g) + I(x**2)"
    )
    plain = {"y": "y", "w": "w", "age": "age"}
    renamed = clean.rename(columns={column: name.strip("`")})
    same(
        answer(renamed, template.format(**plain | {column: name})),
        answer(clean, template.format(**plain)),
    )


def test_names_resolve_in_the_data_then_in_the_callers_scope(clean):
    data = clean.assign(y=clean.y.mask(clean.index < 3))
    x, years, power, scale = None, clean.age.to_numpy(), 2, 5  # noqa: F841

    def curve(values):
        return np.sqrt(values)

    got = ff.frt(
        "y ~ w | scale(x) + I(years**power) + curve(age)",
        data,
        assignment=Complete(),
        rng=0,
    )
    want = ff.frt(
        "y ~ w | x + I(age**2) + sqrt(age)", data, assignment=Complete(), rng=0
    )
    same(got.tidy().iloc[:, 2:], want.tidy().iloc[:, 2:])


def test_a_text_outcome_of_two_values(clean):
    data = clean.assign(y=np.where(clean.y > 0, "yes", "no"))
    same(answer(data), answer(clean.assign(y=clean.y > 0)))
    assert "1 for 'yes'" in str(quiet(FORMULA, data).summary())


def test_a_factor_of_many_levels_is_the_same_absorbed_or_not(clean):
    data = clean.assign(f=np.arange(80) % 20)
    wide = pd.concat(
        [clean, pd.get_dummies(data.f, prefix="f", drop_first=True)], axis=1
    )
    got, want = (
        answer(d, f, assignment=ff.Gaussian())
        for d, f in [(data, "y ~ age | w + x + g + C(f)"), (wide, "y ~ age | .")]
    )
    same(got, want)

"""No name of a column, and no label of a level, is special."""

import warnings

import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, FRTWarning, Panel, frt
from frtformula.formula.written import spell_name
from tests import studies
from tests.helpers import dummies, ols, with_intercept

TEXTS = [
    *("1", "0", ".", "..", ".5", "-1", "1e3", "", " ", "a b", " a", "a:b", "a+b", "~", "|"),
    *("(", ")", "[", "{", "}", "%", "'", '"', "`", "\\", "a\nb", "#", "x^2", "log(x)"),
    *("__other__", "__x", "_", "_column0", "_partitions", "<0>", "<1.0.0>", "v0", "{name}"),
    *("Intercept", "C", "I", "i", "bs", "knots", "in", "if", "None", "lambda", "isna"),
    *("site", "year", "cbind(a)", "bs(", "C(g)[T.b]", "é", "日本", "हिंदी", "ℌ", "$x$"),
]  # fmt: skip
NUMBERS = [0, 1, -1, 0.1, 0.1 + 1e-12, 20200601, 20200602, 1e300, 2**60, 2**60 + 1, "1"]

FORMULAS = [
    ("{y} ~ {w} | {x} + {z} + {g}", False),
    ("{y} ~ {w} | .", False),
    ("{y} + {z} ~ {w} | {x} * {g}", True),
    ("{y} ~ {arm} | ({x} + {z} + C({g}))**2", True),
    ("{y} ~ {w} + {w}:{g} | {g} + I({x}**2)", True),
    ("{y} ~ i({g}, {w}) | {g} + {z}", True),
]


def table(rng, n=240):
    x, z, a, b = rng.normal(size=(4, n))
    g, arm = (pd.Categorical(rng.choice(list("abc"), n)) for _ in range(2))
    w = 1 * (x**2 + a > 1)
    y = w + x**2 + x * z + g.codes + b
    return pd.DataFrame({"y": y, "w": w, "x": x, "z": z, "g": g, "arm": arm})


def estimates(formula, data, names, has_design):
    formula = formula.format(**{old: spell_name(new) for old, new in names.items()})
    design = Complete() if has_design else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FRTWarning)  # Some doubts do go by names.
        result = frt(
            formula, data.rename(columns=names), assignment=design, n_resamples=9
        )
    return result.tidy()["estimate"]


@pytest.mark.parametrize("seed", range(len(TEXTS)))
def test_renaming_columns_and_levels_changes_no_estimate(seed):
    rng = np.random.default_rng(seed)
    data = table(rng)
    # Each text is a covariate's name once; the rest are drawn.
    others = rng.permutation([text for text in TEXTS if text != TEXTS[seed]]).tolist()
    names = dict(
        zip(["x", "y", "w", "z", "g", "arm"], [TEXTS[seed], *others], strict=False)
    )
    renamed = data.copy()
    for name, pool in (("g", TEXTS + NUMBERS), ("arm", NUMBERS if seed % 2 else TEXTS)):
        pool = list(dict.fromkeys(pool))
        labels = pd.Index(
            [pool[j] for j in rng.permutation(len(pool))[:3]], dtype=object
        )
        renamed[name] = data[name].cat.rename_categories(labels)
    for formula, has_design in FORMULAS[seed % 2 :: 2]:
        np.testing.assert_allclose(
            estimates(formula, renamed, names, has_design),
            estimates(formula, data, {name: name for name in data}, has_design),
            rtol=1e-7,
            err_msg=f"{formula} {names}",
        )


@pytest.mark.parametrize("term", ["g", "C(g)", "C(g, contr.sum)", "i(g)"])
def test_a_level_that_starts_with_underscores_keeps_its_column(term):
    data = table(np.random.default_rng(0))
    want = ols(data.y, data.w, with_intercept(dummies(data.g)))[0]
    data["g"] = data.g.cat.rename_categories(["A", "__other__", "z"])
    got = frt(f"y ~ w | {term}", data, assignment=Complete(), n_resamples=1).tidy()
    assert got["estimate"][0] == pytest.approx(want[0])


def test_code_in_braces_survives_a_call_that_adapts():
    data = table(np.random.default_rng(0))
    got, want = (
        frt(f"y ~ w | x + {term}", data, n_resamples=1).tidy()["estimate"][0]
        for term in ("{z * 2 + 1}", "z")
    )
    assert got == pytest.approx(want)


def event_study(term, data):
    formula = f"y ~ {term} | C(unit) + C(t)"
    return frt(
        formula, data, assignment=Panel("unit", "t"), n_resamples=19, rng=1
    ).tidy()


def test_days_may_be_long_numbers_or_dates():
    data = studies.dates_as_numbers(np.random.default_rng(0))
    data["date"] = pd.to_datetime(data.day.astype(str))
    want = event_study("i(t, treated, ref=3)", data)
    assert len(want) == 5
    for term, first in [
        ("i(day, treated, ref=20200603)", "[20200601]"),
        ("i(date, treated, ref='2020-06-03')", "[2020-06-01]"),
        ("i(date, treated, ref=18416)", "[2020-06-01]"),
    ]:
        got = event_study(term, data)
        assert got["term"][0].endswith(first)
        np.testing.assert_allclose(
            got[["estimate", "pvalue"]], want[["estimate", "pvalue"]]
        )


@pytest.mark.parametrize("ref", ["[-1, -2, -1000]", "c(-1, -2, -1000)"])
def test_several_references_share_the_baseline(ref):
    data = studies.relative_time(np.random.default_rng(0))
    leads = [data.rel == k for k in range(-6, 8) if k not in (-1, -2)]
    x = with_intercept(dummies(data.unit), dummies(data.t))
    want = ols(data.y, np.transpose(leads), x)[0]
    np.testing.assert_allclose(
        event_study(f"i(rel, ref={ref})", data)["estimate"], want
    )

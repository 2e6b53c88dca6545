"""Every way of writing that a unit never adopts gives the same analysis."""

import numpy as np
import pandas as pd
import pytest

from frtformula import DataWarning, Panel, frt
from tests import studies
from tests.helpers import words_of

TERMS = ["I(t >= g)", "i(t - g, ref=-1)"]


def run(term, data):
    formula = f"y ~ {term} | C(unit) + C(t)"
    return frt(formula, data, assignment=Panel("unit", "t"), n_resamples=99, rng=1)


@pytest.fixture
def panel():
    return studies.staggered(np.random.default_rng(0), effect=1.0).drop(columns="w")


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("start", [0, 2000])
@pytest.mark.parametrize("code", [0, 9999, 10_000, np.inf, -99])
def test_a_code_means_never(panel, term, start, code):
    panel[["t", "g"]] += start
    got = run(term, panel.fillna({"g": code}))
    pd.testing.assert_frame_equal(got.tidy(), run(term, panel).tidy())
    assert f"g is {code} for 15 units, taken as never treated" in words_of(got)


def test_the_last_date_of_a_database_means_never(panel):
    want = run(TERMS[1], panel).tidy()
    for name in ("t", "g"):
        panel[name] = pd.to_datetime(panel[name], unit="D", origin="2020-01-01")
    got = run(TERMS[1], panel.fillna({"g": pd.Timestamp("2262-01-01")}))
    pd.testing.assert_frame_equal(got.tidy(), want)


def test_zero_is_a_date_where_it_is_a_period(panel):
    panel[["t", "g"]] -= 5
    as_column = run("w", panel.assign(w=1 * (panel.t >= panel.g))).tidy().estimate[0]
    got = run(TERMS[0], panel)
    assert got.tidy().estimate[0] == pytest.approx(as_column)
    assert "0 is taken as a real date" in words_of(got)
    with pytest.warns(DataWarning, match="read as treated from period 0"):
        run(TERMS[0], panel.dropna())


def test_a_threshold_of_zero_is_no_date(panel):
    panel = panel.fillna({"g": 0}).assign(age=panel.t + panel.unit % 3)
    got, want = (
        run(term, panel.assign(w=1 * (panel.age >= panel.g))).tidy().estimate[0]
        for term in ("I(age >= g)", "w")
    )
    assert got == pytest.approx(want)


@pytest.mark.parametrize("code", [-1000, 1000, 9999])
@pytest.mark.parametrize(
    "term", ["I(rel >= 0)", "i(rel, ref=-1)", "i(rel, ref=[-1, {}])"]
)
def test_time_since_adoption_as_a_column(panel, term, code):
    data = panel.assign(rel=(panel.t - panel.g).fillna(code))
    got, want = run(term.format(code), data), run(TERMS[term[0] == "i"], panel)
    np.testing.assert_allclose(got.tidy().estimate, want.tidy().estimate)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("i(t, treat, ref=1)", "i(t, I(treat * 1), ref=1)"),
        ("I(treat * (t >= 5))", "treat:I(t >= 5)"),
        ("I((t - g) * (g > 0) * (t >= g))", "exposure"),
    ],
)
def test_other_zeros_stay_zeros(panel, term, same):
    data = panel.assign(exposure=(panel.t - panel.g).clip(0), treat=panel.g.notna() * 1)
    got, want = (run(own, data.fillna(0)) for own in (term, same))
    np.testing.assert_allclose(got.tidy().estimate, want.tidy().estimate)
    assert "never treated" not in words_of(got)


def test_a_date_that_is_also_a_number_keeps_its_code(panel):
    with pytest.warns(DataWarning, match="looks like a code for never"):
        run("I(t >= g) + I(t >= g):I(t - g)", panel.fillna(0))

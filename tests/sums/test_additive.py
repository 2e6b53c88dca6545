"""Sums by bits and by code give what refitting each drawn assignment gives."""

import numpy as np
import pandas as pd
import pytest

from frtformula import Bernoulli, Complete, Gaussian, Panel, Probit
from frtformula.sums.wide import WideProjection
from tests.helpers import quiet


@pytest.fixture(scope="module")
def data():
    rng, unit = np.random.default_rng(0), np.arange(600) // 4
    table = pd.DataFrame(rng.normal(size=(600, 22))).add_prefix("y")
    return table.assign(
        x=rng.normal(size=600),
        w=rng.integers(0, 2, 600),
        size=rng.integers(1, 9, 600),
        site=rng.integers(0, 3, 600),
        unit=unit,
        arm=rng.choice([*"abc"], 600),
        rare=1 * (np.arange(600) > 1),
        year=np.arange(600) % 4,
        whole=rng.integers(0, 2, 150)[unit],
        post=(np.arange(600) % 4 >= rng.integers(1, 5, 150)[unit]) * 1,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y0 ~ w", {"assignment": Complete()}),
        ("starts_with('y') ~ w | x", {"assignment": Complete()}),
        ("y0 + y1 ~ I(3 * w + 1000) | x", {"assignment": Complete("site")}),
        ("y0 ~ w | x + C(site)", {"assignment": Bernoulli(0.3), "weights": "size"}),
        ("y0 ~ w + w:x | x", {"assignment": Probit()}),
        ("y0 ~ w:x | w + x", {"assignment": Complete(), "statistic": "posterior"}),
        ("y0 + y1 ~ arm | x", {"assignment": Complete(), "weights": "size"}),
        ("y0 ~ arm + arm:x | x", {"assignment": Complete()}),
        ("y0 ~ rare", {"assignment": Complete()}),
        ("y0 ~ whole | x", {"assignment": Complete(clusters="unit")}),
        ("y0 ~ post | x + C(unit) + C(year)", {"assignment": Panel("unit", "year")}),
    ],
)
def test_sums_match_the_product_of_tiles(data, formula, options, monkeypatch):
    fast = quiet(formula, data, n_resamples=300, rng=0, **options)
    assert fast._evaluator.projection.additive is not None
    monkeypatch.setattr("frtformula.sums.row_projection.additive_sums", lambda *_: None)
    slow = quiet(formula, data, n_resamples=300, rng=0, **options)
    np.testing.assert_allclose(
        fast.null_distribution, slow.null_distribution, atol=1e-8
    )
    pd.testing.assert_series_equal(fast.pvalues, slow.pvalues)


@pytest.mark.parametrize("formula", ["y0 + y1 ~ x | y2 + y3", "y0 ~ I(x**2) | y1"])
def test_a_brief_test_gives_the_sums_of_a_long_one(data, formula, monkeypatch):
    options = {"assignment": Gaussian(), "n_resamples": 300, "rng": 0}
    brief = quiet(formula, data, **options)
    assert brief._evaluator.setting.replicates.is_brief
    monkeypatch.setattr("frtformula.study.fitting._BRIEF", 0)
    long = quiet(formula, data, **options)
    np.testing.assert_allclose(
        brief.null_distribution, long.null_distribution, atol=1e-9
    )


@pytest.mark.parametrize("design", [Complete(), Bernoulli(0.4), Gaussian()])
def test_many_outcomes_need_not_store_their_residuals(data, design, monkeypatch):
    formula = f"starts_with('y') ~ {'size' if design == Gaussian() else 'w'} | x"
    data = data.drop(columns="year").assign(y1=data.y1 + 50)
    stored = quiet(formula, data, assignment=design, n_resamples=99, rng=0)
    monkeypatch.setattr("frtformula.linear.regression._STORED", 0)
    lean = quiet(formula, data, assignment=design, n_resamples=99, rng=0)
    assert isinstance(lean._evaluator.projection, WideProjection)
    assert design == Gaussian() or not lean._evaluator.setting.fit.stores_r
    np.testing.assert_allclose(
        lean.null_distribution, stored.null_distribution, atol=1e-9
    )
    pd.testing.assert_frame_equal(lean.tidy(conf_int=True), stored.tidy(conf_int=True))

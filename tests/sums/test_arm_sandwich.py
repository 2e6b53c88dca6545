"""Robust statistics from sums by arm, and their intervals from polynomials."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from frtformula import Bernoulli, Complete
from frtformula.sums.arm_sandwich import ArmSandwich
from frtformula.sums.by_arm import _without_repeats
from tests.helpers import quiet


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 4200
    w, unit = 1 * (rng.random(n) < 0.3), np.arange(n) // 3
    took = w * (rng.random(n) < 0.7)
    return pd.DataFrame(
        {
            "y": 0.1 * took + (1 + w) * rng.normal(size=n),
            "b": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "w": w,
            "took": took,
            "arm": rng.choice([*"abc"], n),
            "site": rng.integers(0, 2, n),
            "size": rng.integers(1, 9, n),
            "unit": unit,
            "whole": rng.integers(0, 2, n)[unit],
        }
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w", {}),
        ("y + b ~ I(5 - 3 * w)", {"assignment": Bernoulli(0.3), "weights": "size"}),
        ("y + b ~ arm", {"assignment": Complete("site")}),
        ("y ~ whole", {"clusters": "unit"}),
        ("y ~ w", {"assignment": Complete("site"), "received": "took"}),
        ("ratio(b, size) ~ w", {}),
    ],
)
def test_sums_by_arm_match_the_residuals_of_each_row(
    data, formula, options, monkeypatch
):
    options = {"statistic": "robust", "n_resamples": 200, "rng": 0, **options}
    fast = quiet(formula, data, **options)
    assert isinstance(fast._evaluator._sandwich, ArmSandwich)
    effects = fast.effects()
    monkeypatch.setattr(ArmSandwich, "of", lambda *_: None)
    slow = quiet(formula, data, **options)
    np.testing.assert_allclose(
        fast.null_distribution, slow.null_distribution, atol=1e-8
    )
    pd.testing.assert_frame_equal(effects, slow.effects(), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w", {}),
        ("y ~ x | size", {}),
        ("y ~ w | x", {"received": "took", "weights": "size"}),
        ("y ~ whole | x", {"clusters": "unit"}),
        ("y ~ w:x | w + x", {}),
        ("ratio(b, size) ~ w | x", {"alternative": "greater"}),
        ("I(y + 1e7 * w) ~ w | x", {}),
    ],
)
def test_the_ends_of_an_interval_are_where_the_test_turns(data, formula, options):
    options = {"statistic": "robust", "assignment": Complete(), "rng": 0, **options}
    result = quiet(formula, data[:600], n_resamples=399, **options)
    assert result._count.polynomials is not None
    step = 1e-3 * result.tidy().std_error[0]
    for end, outward in zip(result.conf_int().iloc[0], (-step, step), strict=True):
        if np.isfinite(end):
            inside, outside = (
                quiet(
                    formula, data[:600], n_resamples=399, null=end + own, **options
                ).pvalue
                for own in (-outward, outward)
            )
            assert inside > 0.05 >= outside


def test_the_replicates_of_three_arms_are_those_of_statsmodels(data):
    result = quiet("y ~ arm", data, statistic="robust", n_resamples=3, rng=0)
    codes = result._study.mechanism.sampler.draw(result._evaluator.setting.key, 0, 3)
    want = [
        smf.ols("y ~ C(drawn)", data.assign(drawn=own)).fit(cov_type="HC1").fvalue
        for own in codes[0, 0].T[:3]
    ]
    np.testing.assert_allclose(result.null_distribution["y"], np.ravel(want))


@pytest.mark.parametrize("formula", ["y ~ w", "b ~ arm | x"])
def test_large_blocks_are_added_up_as_small_ones_are(data, formula, monkeypatch):
    data = pd.concat([data, data.assign(site=2)[::2]] * 3)
    options = {
        "assignment": Complete("site"),
        "estimand": "ATE",
        "n_resamples": 99,
        "rng": 0,
    }
    fast = quiet(formula, data, **options)
    monkeypatch.setattr("frtformula.sums.by_arm._LARGE_BLOCK", 10**6)
    monkeypatch.setattr("frtformula.sums.by_arm._MANY_UNITS", 10**6)
    slow = quiet(formula, data, **options)
    np.testing.assert_allclose(
        fast.null_distribution, slow.null_distribution, atol=1e-8
    )


def test_repeated_columns_are_added_once(data):
    w, y = data.w - 0.3, data.y
    columns = np.array([1 + 0 * y, y, w, y * y, y * w, w * w, 0 * y + 3])
    matrix, fewer = _without_repeats(columns)
    assert len(fewer) == 5
    np.testing.assert_allclose(matrix @ fewer, columns, atol=1e-15)

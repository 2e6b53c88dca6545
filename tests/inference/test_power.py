import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import frtformula as ff
from tests.helpers import margin, quiet, runs


def experiment(n, seed=0):
    rng, w = np.random.default_rng(seed), np.arange(n) % 2
    x, views = rng.normal(size=n), rng.poisson(8, n) + 1
    columns = {
        "y": 5 * w + rng.normal(size=n),
        "w": w,
        "x": x,
        "site": np.arange(n) // 10,
    }
    return pd.DataFrame(columns | {"views": views, "clicks": rng.binomial(views, 0.4)})


@pytest.mark.parametrize(
    ("n", "alternative"), [(80, "two-sided"), (80, "less"), (12_000, "two-sided")]
)
def test_a_simple_experiment_has_the_power_of_the_t_test(n, alternative):
    data = experiment(n)
    result = quiet("y ~ w", data, alternative=alternative, rng=0)
    sd = np.sqrt(data.groupby("w").y.var().mean())
    sides, sign = ("smaller", -1) if alternative == "less" else (alternative, 1)
    effects = sign * np.array([0, 1.5, 3]) * 2 / np.sqrt(n)
    want = [
        TTestIndPower().power(e / sd, n / 2, 0.05, alternative=sides) for e in effects
    ]
    np.testing.assert_allclose(result.power(effects)["y"], want, atol=0.03)
    found = result.detectable_effect().item()
    assert TTestIndPower().power(
        found / sd, n / 2, 0.05, alternative=sides
    ) == pytest.approx(0.8, abs=0.03)


def test_a_small_design_is_listed():
    data = experiment(10)
    result = quiet("y ~ w", data, statistic="coefficient")
    bare = (data.y - result.tidy().estimate.item() * data.w).to_numpy()
    every = np.array(
        [np.isin(range(10), c) for c in itertools.combinations(range(10), 5)]
    )
    gaps = np.abs((bare + 1.5 * every) @ (2 * every - 1).T)
    pvalues = (gaps >= np.diag(gaps)[:, None] - 1e-9).mean(axis=1)
    assert result.power(1.5)["y"].item() == pytest.approx((pvalues <= 0.05).mean())
    assert quiet("y ~ w", data[:6]).detectable_effect().item() == np.inf


@pytest.mark.parametrize(
    ("outcome", "effect", "options"),
    [
        (
            "y",
            0.9,
            {"assignment": ff.Complete("site"), "statistic": "rank", "null": 0.3},
        ),
        (
            "y",
            0.6,
            {
                "assignment": ff.Bernoulli(0.3),
                "statistic": "robust",
                "weights": "views",
            },
        ),
        ("ratio(clicks, views)", 0.1, {"assignment": ff.Complete()}),
    ],
)
@pytest.mark.simulation
def test_power_agrees_with_running_the_test_again_and_again(outcome, effect, options):
    data, formula = experiment(60), f"{outcome} ~ w | x"
    result = quiet(formula, data, rng=0, **options)
    column, dose = ("y", 1) if outcome == "y" else ("clicks", data.views)
    bare = data[column] - result.tidy().estimate.item() * data.w * dose
    rejected = [
        quiet(
            formula,
            data.assign(w=w, **{column: bare + effect * w * dose}),
            n_resamples=399,
            rng=k,
            **options,
        ).pvalue
        <= 0.05
        for k, w in enumerate(result.assignment.sample(runs(200), rng=1))
    ]
    power = result.power(effect).iloc[0, 0]
    assert 0.25 < power < 0.85
    assert abs(np.mean(rejected) - power) < margin(power, runs(200), 3)


def test_small_levels_and_few_replicates():
    data = experiment(80)
    want = stats.nct.sf(
        stats.t.isf(0.002, 78), 78, 0.7 * np.sqrt(20 / data.groupby("w").y.var().mean())
    )
    assert quiet("y ~ w", data, rng=0).power(0.7, 0.004).iloc[0, 0] == pytest.approx(
        want, abs=0.08
    )
    assert quiet("y ~ w", data, n_resamples=9).power(100).iloc[0, 0] == 0


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ w", {"received": "x"}, "leave unknown"),
        ("y ~ w:x | w + x", {"assignment": ff.Complete()}, "leave unknown"),
        ("y ~ C(site)", {}, "single effect"),
    ],
)
def test_what_has_no_power_curve_is_refused(formula, options, words):
    with pytest.raises(ff.FRTError, match=words):
        quiet(formula, experiment(40), n_resamples=99, **options).power(1)

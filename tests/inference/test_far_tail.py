import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import frtformula as ff
from frtformula import Bernoulli
from frtformula.inference import far_tail
from tests.helpers import quiet


def tail(formula, data, **options):
    options = {"rng": 0, "n_resamples": 999} | options
    return quiet(formula, data, **options).tail_pvalues().iloc[0]


@pytest.fixture(scope="module")
def trial():
    rng, w = np.random.default_rng(0), np.arange(120) % 2
    y = rng.normal(size=120) + 1.4 * w
    return pd.DataFrame(
        {
            "y": y,
            "w": w,
            "high": (y > 0.8) * 1,
            "pair": np.arange(120) // 2,
            "wins": np.repeat(np.arange(60) < 55, 2) == w,
            "x": rng.normal(size=120),
            "site": np.arange(120) // 30,
        }
    )


def classical(trial):
    treated, control = (trial.y[trial.w == arm].to_numpy() for arm in (1, 0))
    pairs = {"assignment": ff.Complete("pair")}
    signed = pairs | {"statistic": ff.Rank("signed")}
    return {
        "rank sum": (
            "y ~ w",
            {"statistic": "rank"},
            stats.mannwhitneyu(treated, control, method="exact"),
        ),
        "Fisher": (
            "high ~ w",
            {"alternative": "greater"},
            stats.fisher_exact(pd.crosstab(trial.w, trial.high), "greater"),
        ),
        "Fisher, reversed": (
            "high ~ I(1 - w)",
            {"alternative": "less"},
            stats.fisher_exact(pd.crosstab(trial.w, trial.high), "greater"),
        ),
        "sign": ("wins ~ w", pairs, stats.binomtest(55, 60)),
        "signed rank": (
            "y ~ w",
            signed,
            stats.wilcoxon(treated, control, method="exact"),
        ),
    }


@pytest.mark.parametrize(
    "name", ["rank sum", "Fisher", "Fisher, reversed", "sign", "signed rank"]
)
def test_both_methods_give_the_classical_exact_tests(trial, name, monkeypatch):
    formula, options, want = classical(trial)[name]
    assert want.pvalue < 1e-8
    exact = tail(formula, trial, **options)
    assert (exact.method, exact.error) == ("convolution", 0)
    assert exact.pvalue / want.pvalue == pytest.approx(
        1, abs=1e-5
    )  # scipy takes 1 - cdf.
    monkeypatch.setattr(far_tail, "lattice_pvalue", lambda *_: None)
    sampled = tail(formula, trial, **options)
    assert sampled.trusted
    assert abs(sampled.pvalue - want.pvalue) < 4 * sampled.error < 0.2 * want.pvalue


@pytest.mark.parametrize(("n", "slope"), [(30, 2.0), (300, 0.4)])
def test_a_gaussian_treatment_has_the_tail_of_t(n, slope, monkeypatch):
    x, noise, error = np.random.default_rng(1).normal(size=(3, n))
    data = {"x": x, "w": x + noise, "y": x + slope * noise + error}
    options = {"assignment": ff.Gaussian(), "alternative": "greater"}
    want = smf.ols("y ~ w + x", data).fit().pvalues["w"] / 2
    assert want < 1e-8
    assert tail("y ~ w | x", data, **options).pvalue / want == pytest.approx(1)
    monkeypatch.setattr(far_tail, "student_pvalue", lambda *_: None)
    if n == 30:  # A partial correlation of 0.9 makes the weights wild.
        with pytest.warns(ff.FRTWarning, match="too few extreme assignments"):
            assert not tail("y ~ w | x", data, **options).trusted
    else:
        found = tail("y ~ w | x", data, **options)
        assert abs(found.pvalue - want) < 4 * found.error < 0.25 * want


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w | x", {"assignment": ff.Bernoulli(0.4), "statistic": "robust"}),
        ("y ~ w | x", {"assignment": ff.Complete("site"), "weights": "size"}),
        ("y ~ w | x", {"assignment": ff.Probit(), "null": 0.1}),
        ("y ~ whole", {"assignment": ff.Complete(clusters="pair")}),
        ("y ~ dose | x", {"assignment": ff.Complete("site")}),
        ("y ~ dose | x", {"assignment": ff.LogNormal()}),
        ("y ~ log(dose) | x", {"assignment": ff.Gaussian()}),
        ("y ~ dose | x", {"assignment": ff.Gaussian(errors="empirical")}),
        ("I(y > 0.5) ~ w", {"assignment": ff.Complete("site")}),
    ],
)
def test_a_moderate_tail_agrees_with_plain_counting(trial, formula, options):
    rng = np.random.default_rng(2)
    data = trial.assign(
        dose=rng.lognormal(0, 0.5, 120),
        size=rng.integers(1, 4, 120),
        whole=trial.pair % 2,
    )
    data["y"] = rng.normal(size=120)
    data["y"] = smf.ols("y ~ w + whole + dose", data).fit().resid
    data["y"] += 0.65 * (data.w + data.whole) + 0.6 * data.dose
    counted = quiet(formula, data, n_resamples=300_000, rng=1, **options).tidy().iloc[0]
    found = tail(formula, data, **options)
    assert found.method != "replicates"
    assert abs(found.pvalue - counted.pvalue) < 4 * np.hypot(
        found.error, counted.mc_error
    )


def test_outcomes_that_need_no_help_keep_their_p_values(trial):
    result = quiet("y + x ~ w", trial, rng=0)
    table = result.tail_pvalues()
    assert table.method.tolist() == ["importance sampling", "replicates"]
    assert table.pvalue["x"] == result.pvalues["x"]
    pd.testing.assert_frame_equal(table, result.tail_pvalues())
    assert tail("y ~ w", trial[:10]).method == "enumeration"


def test_a_tail_that_cannot_be_sampled_says_so(trial):
    result = quiet("y ~ w + w:x | x", trial, assignment=ff.Complete(), rng=0)
    with pytest.warns(ff.FRTWarning, match="cannot be trusted.*n_resamples=999999"):
        found = result.tail_pvalues().iloc[0]
    assert (found.pvalue, found.trusted) == (result.pvalue, False)


def test_a_callable_statistic_has_the_tail_of_the_one_that_it_copies():
    rng = np.random.default_rng(0)
    w = rng.permutation(60) % 2
    data, options = (
        {"w": w, "y": 1.1 * w + rng.normal(size=60)},
        {"n_resamples": 99, "rng": 0},
    )
    own, named = (
        ff.frt("y ~ w", data, statistic=statistic, **options).tail_pvalues().iloc[0]
        for statistic in (lambda y, w, x: abs(y @ (w - 0.5)), "coefficient")
    )
    assert own.method == "importance sampling"
    assert own.pvalue == pytest.approx(named.pvalue, rel=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"statistic": "robust", "alternative": "less"}, {"estimand": "ATE"}]
)
def test_tilted_bits_give_fishers_tail(options, monkeypatch):
    monkeypatch.setattr("frtformula.inference.far_tail._exact", lambda *_: None)
    table = {"w": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": [1200, 4800, 1500, 4500]}
    result = quiet("y ~ w", table, freq_weights="n", n_resamples=99, rng=0, **options)
    row, sides = result.tail_pvalues().iloc[0], options.get("alternative", "two-sided")
    exact = stats.fisher_exact([[1200, 4800], [1500, 4500]], sides).pvalue
    assert row.method == "importance sampling" and row.trusted
    assert abs(row.pvalue - exact) < 4 * row.error < 0.3 * exact


def test_tilted_coins_with_covariates_give_the_normal_tail():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=20_000), 1 * (rng.random(20_000) < 0.3)
    data = {"y": x + 0.09 * w + rng.normal(size=20_000), "x": x, "w": w}
    result = quiet("y ~ w | x", data, assignment=Bernoulli(0.3), n_resamples=99, rng=0)
    row, fit = result.tail_pvalues().iloc[0], result.tidy().iloc[0]
    want = 2 * stats.norm.sf(fit.estimate / fit.std_error)
    assert row.trusted and want < 1e-6 and row.pvalue == pytest.approx(want, rel=0.25)

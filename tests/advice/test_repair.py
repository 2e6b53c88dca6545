"""The one-liner adds what its model misses, says so, and can be repeated as typed."""

import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nsw_mixtape
from scipy import stats

import frtformula as ff
from frtformula import frt
from frtformula.report.table import figure
from tests.checks.test_checks import scenario
from tests.helpers import (
    ols,
    quiet,
    run_call,
    with_intercept,
    words_of,
)
from tests.sequential import assert_rate

FORMULA = "y ~ w | x1 + x2 + x3"


def repeated(result, data, **names):
    call = result._adaptation.call
    assert "adapt=False" in call
    return run_call(call, data, result.seed, result.n_resamples, **names)


@pytest.mark.parametrize(
    "name",
    ["curve", "binary curve", "interaction", "heteroskedastic", "step", "wiggle"],
)
@pytest.mark.simulation
def test_the_level_holds_and_the_estimate_is_right(name):
    def trial(seed):
        data = scenario(name, seed).assign(y=lambda d: d.y + 0.5 * d.w)
        result, messages = run_call(f"frt('{FORMULA}', data, null=0.5)", data, seed, 39)
        return result.pvalue <= 0.05, bool(messages), result.tidy().estimate[0]

    estimates = assert_rate(trial, 0.05, 0.1)[:, 2]
    assert abs(estimates.mean() - 0.5) < 0.1 * estimates.std() + 3 * stats.sem(
        estimates
    )


def test_a_right_model_is_left_alone():
    results = [
        quiet(FORMULA, scenario("linear", seed), n_resamples=19, rng=0)
        for seed in range(100)
    ]
    plain = [
        seed for seed, result in enumerate(results) if "Adapted" not in words_of(result)
    ]
    assert len(plain) >= 82
    want = frt(
        FORMULA, scenario("linear", plain[0]), adapt=False, n_resamples=19, rng=0
    )
    assert str(results[plain[0]].summary()) == str(want.summary())


def test_a_noisy_stretch_of_the_treatment_is_mostly_not_taken_for_a_curve():
    added = []
    for seed in range(60):
        data = scenario("linear", seed)
        data["w"] = data.x1 + (data.w - data.x1) * np.exp(data.x2)
        adaptation = quiet(FORMULA, data, n_resamples=1, rng=0)._adaptation
        added.append(bool(adaptation and adaptation.terms))
    assert np.mean(added) < 0.45  # With the model's own variances it is 0.55.


@pytest.mark.parametrize("name", ["wiggle", "step", "heteroskedastic", "binary curve"])
def test_the_call_in_the_summary_repeats_everything(name):
    data = scenario(name, 0).assign(y=lambda d: d.y + 0.5 * d.w)
    result = frt(FORMULA, data, n_resamples=199, rng=0)
    again, messages = repeated(result, data)
    assert not messages
    assert again.tidy().equals(result.tidy())
    assert again.conf_int().equals(result.conf_int())
    curves = [r.sensitivity(n_resamples=400) for r in (result, again)]
    assert curves[0].curve.equals(curves[1].curve)
    assert curves[0].benchmarks().covariate.tolist() == ["x1", "x2", "x3"]
    if name != "heteroskedastic":
        plain = quiet(FORMULA, data, adapt=False, n_resamples=1).tidy().estimate[0]
        assert figure(plain) in words_of(result)


def test_the_choice_is_the_same_whatever_the_effect():
    data = scenario("wiggle", 3)
    results = [
        frt(FORMULA, data.assign(y=data.y + b * data.w), n_resamples=1)
        for b in (0, -3, 40)
    ]
    assert len({result._adaptation.call for result in results}) == 1


def test_t_pos_stays_where_it_holds_and_a_named_statistic_always():
    assert "T_pos" in words_of(frt(FORMULA, scenario("interaction", 0), rng=0))
    assert "robust t" in words_of(frt(FORMULA, scenario("heteroskedastic", 0), rng=0))
    with pytest.warns(ff.AssignmentWarning, match="statistic='robust'"):
        named = frt(
            FORMULA, scenario("heteroskedastic", 0), statistic="posterior", rng=0
        )
    assert named._evaluator.name == "T_pos (OLS)"
    ranked = frt(FORMULA, scenario("curve", 0), statistic="rank", rng=0)
    assert "midranks" in words_of(ranked)
    assert "Adapted" in words_of(ranked)


def test_a_callables_columns_keep_their_places():
    data, seen = scenario("curve", 0), []

    def own(y, w, x):
        seen.append(x)
        return abs(ols(y, w, x)[0][0])

    result = frt("y ~ w | x1 + x2:x3", data, statistic=own, n_resamples=19, rng=0)
    np.testing.assert_array_equal(
        seen[-1][:, :3], with_intercept(data.x1, data.x2 * data.x3)
    )
    assert seen[-1].shape[1] > 3
    assert repeated(result, data, own=own)[0].pvalue == result.pvalue


def test_clusters_odd_names_and_dates():
    units = scenario("wiggle", 0).assign(c=range(300))
    data = pd.concat([units, units.assign(y=units.y + 1)]).rename(columns={"x1": "a b"})
    data["x2"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * data.x2, "D")
    data["y"] += (data.x2 - data.x2.mean()).dt.days ** 2 / 1e4
    result = frt("y ~ w | `a b` + x2", data, clusters="c", n_resamples=199, rng=0)
    assert abs(result.tidy().estimate[0]) < 0.2
    assert {("`a b`",), ("x2",)} <= {t.uses for t in result._adaptation.terms.values()}
    assert repeated(result, data)[0].pvalue == result.pvalue


@pytest.mark.parametrize("options", ["", ", assignment=Probit()"])
def test_one_paste_ends_it_on_job_training(options):
    treated = nsw_mixtape.load_pandas().data.query("treat == 1")
    data = pd.concat([treated, cps_mixtape.load_pandas().data])
    formula = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
    result, messages = run_call(
        f"frt('{formula}', data{options})", data, n_resamples=19
    )
    assert options or not messages
    if messages:
        result, messages = run_call(messages[0].splitlines()[-1], data, n_resamples=19)
    terms = result._study.frame.formula.split(" | ")[1].split(" + ")
    assert not messages
    assert len(terms) == len(set(terms))
    assert (
        options or 900 < result.tidy().estimate[0] < 2500
    )  # The experiment gives 1,794.


def test_a_crowded_model_of_logs_is_studentised():
    x = np.random.default_rng(0).normal(size=(100, 32))
    data = pd.DataFrame(x[:, 2:]).add_prefix("x").assign(y=x[:, 0], w=np.exp(x[:, 1]))
    result = frt("y ~ w | .", data, assignment=ff.LogNormal(), rng=0)
    assert (
        result.pvalue
        == frt(
            "y ~ w | .", data, assignment=ff.LogNormal(), statistic="robust", rng=0
        ).pvalue
    )
    assert "this many parameters" in words_of(result)

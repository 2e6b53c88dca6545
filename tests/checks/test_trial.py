"""Attrition, censoring, the arms' sizes, weights, and balance under a known design."""

import numpy as np
import pandas as pd
import pytest
from causaldata import nsw_mixtape
from scipy import stats

from frtformula import Bernoulli, Complete, frt
from tests import studies
from tests.helpers import quiet, run_call, words_of
from tests.sequential import assert_rate


def rng(seed=0):
    return np.random.default_rng(seed)


def finding(result, check):
    return result.check().tidy().set_index("check").loc[check]


def propensity_weights(rng, n=600):
    block = np.arange(n) % 2
    p = np.where(block, 0.2, 0.8)
    w = 1 * (rng.random(n) < p)
    weight = 1 / np.where(w, p, 1 - p)
    return pd.DataFrame({"b": block, "w": w, "weight": weight, "y": rng.normal(size=n)})


@pytest.mark.parametrize(
    ("study", "call", "cause"),
    [
        (studies.attrition, "'y ~ w', data", "Differential attrition"),
        (studies.attrition, "'y ~ w', data, assignment=Bernoulli(0.5)", "Differential"),
        (
            studies.unequal_follow_up,
            "'Surv(time, event) ~ w | x', data",
            "Unequal follow",
        ),
        (
            studies.lost_users,
            "'y ~ w', data, assignment=Bernoulli(0.5)",
            "Sample ratio",
        ),
        (
            studies.matching_weights,
            "'y ~ w', data, weights='weight'",
            "weights='weight'",
        ),
        (
            propensity_weights,
            "'y ~ w', data, assignment=Complete('b'), weights='weight'",
            "weights='weight' depends on w",
        ),
    ],
)
def test_each_threat_is_named_and_flagged(study, call, cause):
    result, messages = run_call(f"frt({call})", study(rng(1)))
    assert messages[-1].startswith(cause)
    assert result.check().tidy().flagged.any()


def test_rows_lost_are_shown_by_arm():
    data = studies.attrition(rng())
    result, (message,) = run_call("frt('y ~ w', data)", data)
    for arm, lost in data.y.isna().groupby(data.w).sum().items():
        shown = f"{lost} of 250 ({lost / 250:.1%}) with w = {arm}"
        assert shown in message and shown in words_of(result)
        assert f"w = {arm} 250 {lost} {lost / 250:.1%} {250 - lost}" in words_of(
            result.check()
        )


def test_rows_left_out_on_purpose_are_not_lost():
    data = pd.DataFrame({"arm": list("abc") * 100, "y": rng().normal(size=300)})
    data["weight"] = 1.0 * ((data.arm != "a") | (data.index < 100))
    data.loc[(data.arm == "c") | (data.weight == 0) | (data.index < 2), "y"] = np.nan
    result = frt("y ~ C(arm, levels=['a', 'b'])", data, weights="weight")
    assert "1 of 34 (2.9%) with C(arm" in words_of(result)


def test_the_mismatch_has_the_binomial_pvalue():
    data = studies.lost_users(rng())
    result = quiet("y ~ w", data, assignment=Bernoulli(0.5), n_resamples=9)
    want = stats.binomtest(int(data.w.sum()), len(data)).pvalue
    assert finding(result, "arm sizes").pvalue == pytest.approx(want)


def sound(kind, rng, n=300):
    """Simulate losses and weights that follow blocks, clusters or x, but not the arm."""
    x, y, chance = rng.normal(size=(3, n))
    group = np.arange(n) // (2 if kind == "pairs" else 10)
    w = {
        "few treated": rng.permutation(n) < 15,
        "pairs": (np.arange(n) + rng.integers(2, size=n)[group]) % 2,
        "blocks": rng.random(n) < np.where(group % 2, 0.2, 0.8),
        "clusters": rng.permutation(30)[group % 30] % 2,
        "model": x + rng.normal(size=n) > 0,
    }[kind]
    risk = {"blocks": group % 2, "clusters": rng.normal(size=n)[group]}.get(kind, x / 2)
    lost = risk + chance > (2.5 if kind == "few treated" else 1)
    data = pd.DataFrame(
        {"x": x, "g": group, "w": 1 * w, "y": np.where(lost, np.nan, y)}
    )
    return data.assign(weight=np.exp(risk / 2 + rng.normal(size=n) / 2))


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("kind", "design"),
    [
        ("few treated", "Complete()"),
        ("pairs", "Complete('g')"),
        ("blocks", "Complete('g')"),
        ("clusters", "Complete(clusters='g')"),
        ("model", "Probit()"),
    ],
)
def test_losses_and_weights_that_ignore_the_arm_are_quiet(kind, design):
    call = f"frt('y ~ w | x', data, assignment={design}, weights='weight')"

    def is_false_alarm(seed):
        words = " ".join(run_call(call, sound(kind, rng(seed)), seed, 1)[1])
        return "attrition" in words or "weights=" in words[:200]

    assert_rate(is_false_alarm, 0.012)


@pytest.mark.simulation
def test_an_effect_on_survival_is_not_taken_for_censoring():
    def warns(seed):
        w, times = np.arange(300) % 2, rng(seed).exponential(size=(2, 300))
        death, exit_ = times[0] * (1 + 3 * w), 2 * times[1]
        data = {"w": w, "t": np.minimum(death, exit_), "e": death < exit_}
        return bool(run_call("frt('Surv(t, e) ~ w', data)", data, seed, 1)[1])

    assert_rate(warns, 0.01)


def test_the_omnibus_test_is_hotellings_in_a_large_trial():
    data, names = (
        nsw_mixtape.load_pandas().data,
        ["age", "educ", "hisp", "nodegree", "re75"],
    )
    result = frt(
        f"re78 ~ treat | {' + '.join(names)}", data, assignment=Complete(), rng=1
    )
    x = np.column_stack([np.ones(len(data)), data[names]])
    r2 = 1 - np.linalg.lstsq(x, data.treat, rcond=None)[1][0] / (
        445 * data.treat.var(ddof=0)
    )
    joint = finding(result, "joint balance")
    assert joint["size"] == pytest.approx(444 * r2, rel=0.15)
    assert joint.pvalue == pytest.approx(stats.chi2.sf(444 * r2, 5), abs=0.012)
    means = data.groupby("treat").age.mean()
    assert f"age {means[0]:.2f} {means[1]:.2f}" in words_of(result.check())


@pytest.mark.simulation
def test_the_omnibus_test_holds_its_level_with_clusters_in_blocks():
    def trial(seed):
        data = sound("clusters", rng(seed)).assign(block=lambda d: d.g // 6)
        arms = np.concatenate([rng([seed, b]).permutation(6) % 2 for b in range(5)])
        options = {"assignment": Complete("block", "g"), "n_resamples": 1, "rng": seed}
        result = quiet("x ~ w | weight + g", data.assign(w=arms[data.g]), **options)
        pvalue = finding(result, "joint balance").pvalue
        return pvalue <= 0.05, pvalue

    assert stats.kstest(assert_rate(trial)[:, 1], "uniform").pvalue > 0.005

"""Hazard ratios, and the stratified logrank test."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff

import frtformula as ff
from frtformula import Complete
from tests import studies
from tests.helpers import quiet, words_of


@pytest.fixture
def data():
    table = studies.unequal_follow_up(np.random.default_rng(0), 300, (3, 3))
    site = np.arange(300) % 15
    return table.assign(time=(table.time * (1 + site)).round(), site=site)


@pytest.mark.parametrize("blocks", [None, "site"])
@pytest.mark.parametrize(
    "outcome", ["Surv(time, event)", "Surv(event=event, time=time)"]
)
def test_the_hazard_ratio_is_coxs_with_efrons_ties(data, outcome, blocks):
    result = quiet(
        f"{outcome} + sqrt(time) ~ w | I(x**3)",
        data,
        assignment=ff.Complete(blocks),
        n_resamples=9,
    )
    z, strata = np.column_stack([data.w, data.x**3]), data.site if blocks else None
    want = PHReg(data.time, z, data.event, strata=strata, ties="efron").fit().params[0]
    table = result.tidy()
    assert table.columns[-1] == "hazard_ratio"
    assert table.hazard_ratio.tolist() == pytest.approx(
        [np.exp(want), np.nan], nan_ok=True
    )
    assert table.estimate[0] * want < 0
    assert "hazard ratio" in words_of(result)


def test_an_arm_without_events_has_a_ratio_of_zero(data):
    result = quiet(
        "Surv(time, event * (1 - w2)) ~ w", data.assign(w2=data.w), n_resamples=9
    )
    assert result.tidy().hazard_ratio[0] == 0


def test_ranks_within_blocks_give_the_stratified_logrank_test(data):
    data = data.assign(w=np.random.default_rng(3).permutation(data.w))
    options = {
        "assignment": ff.Complete("site"),
        "statistic": ff.Rank("within"),
        "rng": 0,
    }
    result = quiet("Surv(time, event) ~ w", data, **options)
    chi2, p = survdiff(data.time, data.event, data.w, strata=data.site)
    assert result.statistic**2 == pytest.approx(chi2, rel=0.15)
    assert result.pvalue == pytest.approx(p, abs=0.03)
    assert "stratified logrank" in words_of(result)


def test_other_censoring_is_refused(data):
    with pytest.raises(ff.FRTError, match="only right censoring"):
        ff.frt("Surv(x, time, event) ~ w", data)


@pytest.mark.parametrize("seed", [30, 114])
def test_one_huge_risk_leaves_the_other_strata_alone(seed):
    rng, w = np.random.default_rng(seed), np.arange(200) % 2
    x, lab = rng.normal(size=200), rng.lognormal(0, 1.5, 200)
    risk = np.exp(0.7 * x + np.minimum(0.3 * lab, 20) - 0.5 * w)
    death, exit_ = rng.exponential(size=200) / risk, rng.exponential(1, 200)
    time, event, pair = (
        np.minimum(death, exit_),
        1 * (death < exit_),
        np.arange(200) // 2,
    )
    data = {"time": time, "event": event, "w": w, "x": x, "lab": lab, "pair": pair}
    result = quiet("Surv(time, event) ~ w | x + lab", data, assignment=Complete("pair"))
    fit = PHReg(time, np.column_stack([w, x, lab]), event, strata=pair).fit()
    assert result.tidy()["hazard_ratio"][0] == pytest.approx(np.exp(fit.params[0]))


def test_times_that_differ_by_rounding_are_ties():
    rng = np.random.default_rng(0)
    entry, months = rng.uniform(40, 70, 60).round(1), rng.integers(1, 6, 60)
    data = {"entry": entry, "left": entry + months / 10, "months": months}
    data |= {"w": np.arange(60) % 2, "event": rng.integers(2, size=60)}
    rounded, whole = (
        quiet(f"Surv({time}, event) ~ w", data, rng=0).tidy()
        for time in ("left - entry", "months")
    )
    figures = ["hazard_ratio", "statistic", "pvalue"]
    np.testing.assert_allclose(rounded[figures], whole[figures])


def test_a_distant_origin_of_time_makes_no_ties():
    w = np.arange(400) % 2
    time = np.random.default_rng(0).exponential(10, 400) * np.exp(0.5 * w)
    near, far = (
        quiet("Surv(t) ~ w", {"w": w, "t": time + origin}, n_resamples=9).tidy()
        for origin in (0, 1.7e9)
    )
    assert far["hazard_ratio"][0] == pytest.approx(near["hazard_ratio"][0])

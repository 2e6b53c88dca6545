"""Outcomes of every kind, and thousands of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.multitest import multipletests

import frtformula as ff
from frtformula import DataWarning, FRTError, FRTWarning, frt
from tests import studies
from tests.helpers import dummies, quiet, replayed, with_intercept, words_of


@pytest.fixture
def users():
    rng = np.random.default_rng(0)
    views, arm = (
        np.floor(rng.lognormal(1, 1, 300)).astype(int),
        rng.permutation(300) % 3,
    )
    clicks = rng.binomial(views, 0.2 + 0.1 * (arm > 0))
    return pd.DataFrame(
        {
            "views": views,
            "clicks": clicks,
            "arm": arm,
            "w": arm > 0,
            "pop": rng.uniform(1, 3, 300),
        }
    )


@pytest.mark.parametrize("weights", [None, "pop"])
def test_a_ratio_is_of_sums(users, weights):
    table = frt(
        "ratio(clicks, views) + clicks ~ C(arm)", users, weights=weights, n_resamples=9
    ).tidy()
    own = users[["clicks", "views"]].mul(users["pop"] if weights else 1, axis=0)
    sums = own.groupby(users.arm).transform("sum")
    ratios = (sums.clicks / sums.views).groupby(users.arm).first()
    np.testing.assert_allclose(table.estimate[:2], ratios[1:] - ratios[0])
    pulls = (own.clicks - ratios[users.arm].to_numpy() * own.views) / sums.views
    variances = (pulls**2).groupby(users.arm).sum() * 300 / 297
    np.testing.assert_allclose(
        table.std_error[:2], np.sqrt(variances[1:] + variances[0])
    )
    plain = frt("clicks ~ C(arm)", users, weights=weights, n_resamples=9).tidy()
    np.testing.assert_allclose(table.std_error[2:], plain.std_error)


@pytest.mark.parametrize("statistic", ["posterior", "robust"])
def test_a_ratios_null_and_interval(users, statistic):
    options = {
        "statistic": statistic,
        "assignment": ff.Bernoulli(2 / 3),
        "n_resamples": 499,
        "rng": 0,
    }
    result = frt("ratio(clicks, views) ~ w", users, **options)
    for end, outward in zip(result.conf_int().iloc[0], (-1e-5, 1e-5), strict=True):
        for null, rejects in ((end + outward, True), (end - outward, False)):
            top = users.clicks - null * users.w * users.views
            by_hand = frt(
                "y ~ w",
                users.assign(y=top - top.sum() / users.views.sum() * users.views),
                **options,
            )
            assert (by_hand.pvalue <= 0.05) == rejects
            assert (
                frt("ratio(clicks, views) ~ w", users, null=null, **options).pvalue
                == by_hand.pvalue
            )
    assert result.pairwise().estimate[0] == pytest.approx(result.tidy().estimate[0])
    assert result.sensitivity(n_resamples=500).tipping_points.item() > 0


def test_the_users_own_functions_win(users):
    def ratio(a, b):
        return a / (b + 1)

    got = frt("ratio(clicks, views) ~ w", users, rng=0)
    assert got.pvalue == frt("I(clicks / (views + 1)) ~ w", users, rng=0).pvalue


def test_survival_is_the_logrank_test():
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    time, censor = (
        rng.exponential(1 + 0.25 * arm).round(1),
        rng.exponential(2, 400).round(1),
    )
    data = pd.DataFrame(
        {"t": np.minimum(time, censor), "event": time <= censor, "arm": arm}
    )
    result = frt("Surv(t, event) ~ arm", data, n_resamples=40_000, rng=0)
    steps = data.t[data.event].to_numpy()[:, None] <= data.t.to_numpy()
    expected_less_observed = (steps @ arm / steps.sum(axis=1)).sum() - data.event @ arm
    assert result.tidy().estimate[0] * 100 == pytest.approx(expected_less_observed)
    assert result.pvalue == pytest.approx(
        survdiff(data.t, data.event, arm)[1], rel=0.25
    )
    assert (
        frt("Surv(t, event + 1) ~ arm", data, n_resamples=40_000, rng=0).pvalue
        == result.pvalue
    )
    with pytest.raises(FRTError, match="tested by scores"):
        result.conf_int()
    with pytest.raises(FRTError, match="1 for an event"):
        frt("Surv(t, t) ~ arm", data)


def test_an_ordered_outcome_keeps_its_empty_categories(study):
    wider = study.grade.cat.set_categories(["lo", "none", "mid", "hi"])
    got = frt("grade ~ binary", study.assign(grade=wider), rng=0).tidy()
    want = frt("grade ~ binary", study.assign(grade=wider.cat.codes), rng=0).tidy()
    assert got.equals(want)


def test_a_nominal_outcome_beside_others(study):
    options = {"assignment": ff.Complete("site"), "n_resamples": 199, "rng": 0}
    result = quiet("y + arm + y2 ~ grade | x1", study, **options)
    for name in ("y", "arm", "y2"):
        alone = quiet(f"{name} ~ grade | x1", study, **options)
        np.testing.assert_allclose(
            result.null_distribution[name], alone.null_distribution[name]
        )
    x = with_intercept(study.x1, dummies(study.site))

    def trace(w):
        left, right = (sm.OLS(dummies(v), x).fit().resid for v in (study.arm, w))
        return 300 * np.sum((np.linalg.qr(left)[0].T @ np.linalg.qr(right)[0]) ** 2)

    draws, values = replayed(result, 3)
    np.testing.assert_allclose(values[:, 1], list(map(trace, draws)))
    table = result.tidy().query("outcome == 'arm'")
    assert table.joint_level.tolist() == list("aabbcc")
    assert table.estimate.sum() == pytest.approx(0, abs=1e-12)
    assert "arm = b" in words_of(result)
    assert len(result.pairwise()) == 9
    assert (result.adjusted_pvalues() >= result.pvalues).all()
    for call in (
        result.conf_int,
        result.sensitivity,
        lambda: frt("arm ~ dose", study, statistic="rank"),
    ):
        with pytest.raises(FRTError, match="one value"):
            call()


@pytest.fixture(scope="module")
def metrics():
    values = np.random.default_rng(0).normal(size=(100, 1500))
    data = (
        pd.DataFrame(values)
        .add_prefix("m_")
        .assign(w=np.arange(100) % 2, x=np.arange(100) % 7, who="a")
    )
    return data.assign(m_0=data.m_0 + 3 * data.w, m_1=1.0)


@pytest.mark.parametrize(
    "left", [".", "starts_with('m_')", "matches('^m_[0-9]+$')", None]
)
def test_thousands_of_outcomes(metrics, left):
    names = [f"m_{k}" for k in range(1500)]
    result = frt(
        f"{left or ' + '.join(names)} ~ w | x",
        metrics,
        assignment=ff.Complete(),
        n_resamples=99,
        rng=0,
    )
    assert result.pvalues.index.tolist() == names
    assert result.pvalues.isna().tolist() == [name == "m_1" for name in names]
    assert len(str(result.summary()).splitlines()) < 80


def test_a_constant_outcome_is_nan_everywhere(metrics):
    result = frt("m_0 + m_1 + m_2 ~ w", metrics, n_resamples=99, rng=0)
    sens = result.sensitivity(n_resamples=200)
    tables = (
        result.tidy().set_index("outcome").drop(columns="term"),
        result.conf_int(),
        result.null_distribution.T,
    )
    for table in (
        *tables,
        result.adjusted_pvalues().to_frame(),
        sens.tipping_points.to_frame(),
    ):
        assert table.isna().all(axis=1).tolist() == [False, True, False]
    assert "being constant: 'm_1'" in words_of(result)
    for plot in (
        result.plot,
        sens.plot,
        sens.plot_tipping_points,
        sens.plot_contour,
        sens.summary,
    ):
        assert plot()


def test_the_floor_of_westfall_young_and_the_way_out(metrics):
    result = frt(". ~ w", metrics, n_resamples=999, rng=0)
    with pytest.warns(FRTWarning, match="max-t"):
        assert result.adjusted_pvalues()["m_0"] > 0.5
    adjusted = result.adjusted_pvalues("max-t")
    assert adjusted["m_0"] == 0.001
    assert (adjusted.drop("m_0").dropna() > 0.05).all()
    with pytest.warns(FRTWarning, match="floor"):
        got = result.adjusted_pvalues("fdr").dropna()
    np.testing.assert_allclose(
        got, multipletests(result.pvalues.dropna(), method="fdr_bh")[1]
    )


@pytest.mark.parametrize(
    ("outcome", "dtype"), [("C(party)", int), ("party", "category")]
)
def test_unordered_categories_of_numbers_are_nominal(outcome, dtype):
    data = studies.coded_party(np.random.default_rng(0))
    want = stats.chi2_contingency(pd.crosstab(data.w, data.party)).statistic
    result = frt(f"{outcome} ~ w", data.astype({"party": dtype}), rng=1)
    assert result.statistic == pytest.approx(want)
    assert result.pvalue < 0.001


@pytest.mark.parametrize(
    "options", [{"alternative": "less"}, {"null": 0.1}, {"statistic": "rank"}]
)
def test_a_call_that_needs_numbers_gets_the_codes_and_a_warning(options):
    data = studies.coded_party(np.random.default_rng(0))
    with pytest.warns(DataWarning, match="codes are used as numbers"):
        got = frt("C(party) ~ w", data, rng=1, **options)
    assert got.pvalue == frt("party ~ w", data, rng=1, **options).pvalue

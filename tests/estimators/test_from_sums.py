"""An estimator that gives only its columns and one function gets the whole analysis."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import frtformula as ff
from frtformula.estimators.from_sums import SumsEstimator
from frtformula.statistics.choose import NAMED
from frtformula.statistics.estimate import Estimate
from frtformula.support import BASIC, Feature
from tests.helpers import arrangements, replayed, words_of


@pytest.fixture
def registered(monkeypatch):
    """Register the estimator of the manual's walk-through, as it is written there."""
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    code = re.search(r"```python\n([^`]*class DifferenceInMeans.*?)```", manual, re.S)[
        1
    ]
    exec(code, names := {})
    monkeypatch.setitem(
        NAMED, "welch", Estimate(names["DifferenceInMeans"], "Welch's t")
    )


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    w = rng.permutation(9) // 5
    y = 1e6 + 2 * w + (1 + 2 * w) * rng.normal(size=9)
    return pd.DataFrame({"w": w, "y": y, "x": rng.normal(size=9), "g": np.arange(9)})


def welch(y, w):
    return stats.ttest_ind(y[w == 1], y[w == 0], equal_var=False).statistic


@pytest.mark.usefixtures("registered")
class TestTheWalkThrough:
    def test_the_test_is_welchs_t_by_brute_force(self, trial):
        result, y = ff.frt("y ~ w", trial, statistic="welch"), trial.y - 1e6
        values = np.abs([welch(y, w) for w in arrangements(trial.w)])
        assert result.statistic == pytest.approx(abs(welch(y, trial.w)))
        assert result.pvalue == pytest.approx(
            np.mean(values >= result.statistic - 1e-7)
        )
        np.testing.assert_allclose(
            np.sort(result.null_distribution.y), np.sort(values), 1e-6
        )

    @pytest.mark.parametrize("term", ["w", "I(5 - 2 * w)"])
    def test_the_estimate_is_least_squares_with_hc2(self, trial, term):
        ours = ff.frt(f"y + x ~ {term}", trial, statistic="welch", null=0.3).tidy()
        for row in ours.itertuples():
            theirs = smf.ols(f"{row.outcome} ~ {term}", trial).fit(cov_type="HC2")
            assert row.estimate == pytest.approx(theirs.params.iloc[1])
            assert row.std_error == pytest.approx(theirs.bse.iloc[1])

    def test_the_interval_ends_where_the_test_turns(self, trial):
        lower, upper = ff.frt("y ~ w", trial, statistic="welch").conf_int(0.2).iloc[0]
        nulls = lower - 0.01, lower + 0.01, upper - 0.01, upper + 0.01
        stands = [
            ff.frt("y ~ w", trial, statistic="welch", null=t).pvalue > 0.2
            for t in nulls
        ]
        assert stands == [False, True, True, False]

    def test_the_summary_names_the_estimand(self, trial):
        summary = words_of(ff.frt("y ~ w", trial, statistic="welch"))
        assert "Test statistic: Welch's t" in summary
        assert (
            "the difference in means, and estimates the average treatment effect"
            in summary
        )

    @pytest.mark.parametrize(
        ("formula", "options"),
        [
            ("y ~ w | x", {}),
            ("y ~ w", {"clusters": "g"}),
            ("y ~ w", {"weights": "y"}),
            ("y ~ x", {}),
            ("y ~ w", {"assignment": ff.Complete(blocks="half")}),
        ],
    )
    def test_what_it_does_not_declare_is_refused(self, trial, formula, options):
        with pytest.raises(ff.FRTError, match="Welch's t does not support"):
            ff.frt(
                formula,
                trial.assign(half=trial.g % 2),
                statistic="welch",
                **{"assignment": ff.Complete(), **options},
            )

    def test_an_assignment_that_draws_numbers_is_refused(self, trial):
        with pytest.raises(ff.FRTError, match="the assignment draws numbers"):
            ff.frt("y ~ w", trial, assignment=ff.Gaussian(), statistic="welch")


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize("term", ["arm", "C(arm, Treatment('b'))", "C(arm, Sum)"])
def test_several_arms_give_the_estimates_and_wald_test_of_statsmodels(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"arm": rng.choice(list("abc"), 90), "y": rng.exponential(size=90)}
    )
    result = ff.frt(f"y ~ {term}", data, statistic="welch", n_resamples=99, rng=0)
    theirs = smf.ols(f"y ~ {term}", data).fit(cov_type="HC2")
    np.testing.assert_allclose(result.tidy().estimate, theirs.params[1:])
    np.testing.assert_allclose(result.tidy().std_error, theirs.bse[1:])
    draws, scores = replayed(result, 5)
    for arm, score in zip(
        [data.arm, *draws], [result.statistic, *scores[:, 0]], strict=True
    ):
        theirs = smf.ols("y ~ arm", data.assign(arm=arm)).fit(cov_type="HC2")
        assert score == pytest.approx(theirs.fvalue)


class AdoptersAgainstTheRest(SumsEstimator):
    """In a panel the arms are the histories, here of which the last adopts first."""

    name, estimand = "a difference in differences", "the first adopters' average effect"
    supports = BASIC | {Feature.HISTORIES, Feature.CLUSTERS, Feature.COVARIATES}

    def columns(self, y):
        period = self.setting.replicates.sampler.period[:, None]
        return [period == 1, y * (period == 1) - y * (period == 0)]

    def from_sums(self, n, change):
        return change[-1] / n[-1] - change[:-1].sum(axis=0) / n[:-1].sum(axis=0), None

    std_errors = np.full((1, 1), np.nan)


def test_a_panels_histories_are_its_arms():
    y, dates = (
        np.random.default_rng(0).normal(size=(7, 3)),
        np.array([1, 1, 2, 2, 3, 3, 3]),
    )
    unit, t = np.divmod(np.arange(21), 3)
    data = {"y": y.ravel(), "unit": unit, "t": t, "post": (t >= dates[unit]) * 1}
    statistic = Estimate(AdoptersAgainstTheRest, "difference in differences")
    result = ff.frt(
        "y ~ post", data, assignment=ff.Panel("unit", "t"), statistic=statistic
    )
    change = y[:, 1] - y[:, 0]
    want = [
        abs(change[g == 1].mean() - change[g > 1].mean()) for g in arrangements(dates)
    ]
    np.testing.assert_allclose(
        np.sort(result.null_distribution.y), np.sort(want), atol=1e-12
    )

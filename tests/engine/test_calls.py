"""A model's covariates join the test's, and clusters reach every part of the result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from causaldata import restaurant_inspections
from sklearn.linear_model import RidgeCV

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import correlation, dummies, observational, quiet, with_intercept


@pytest.mark.parametrize(
    ("treatment", "assignment", "default"),
    [
        ("binary", "binary ~ x1 + C(site)", None),
        ("amount", ff.TwoPart("amount ~ x1 + C(site)"), ff.TwoPart()),
        (
            "binary + dose",
            ["binary ~ x1 + C(site)", "dose ~ x1 + C(site) + binary"],
            None,
        ),
    ],
)
def test_either_formula_may_name_the_covariates(study, treatment, assignment, default):
    got = quiet(f"y ~ {treatment}", study, assignment=assignment, rng=0)
    want = quiet(f"y ~ {treatment} | x1 + C(site)", study, assignment=default, rng=0)
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())
    assert "(x1, C(site)) join the test's" in " ".join(str(got.summary()).split())


def test_the_models_formula_alone_has_power():
    results = []
    for seed in range(30):
        x, a, b = np.random.default_rng(seed).normal(size=(3, 300))
        data = {"x": x, "w": x + a > 0, "y": x - (x + a > 0) + b}
        results.append(
            quiet("y ~ w", data, assignment="w ~ x", n_resamples=99, rng=0).tidy()
        )
    table = pd.concat(results)
    assert (table.pvalue <= 0.05).all()
    assert table.estimate.mean() == pytest.approx(-1, abs=0.1)


@pytest.mark.filterwarnings("ignore:The statistic .* has a sign")
def test_a_callable_gets_the_models_covariates_last(study):
    seen = []
    quiet(
        "y ~ dose | x2 + C(site)",
        study,
        assignment="dose ~ x1 + x2",
        statistic=lambda y, w, x: seen.append(x) or y @ w,
        n_resamples=1,
    )
    want = with_intercept(study.x2, dummies(study.site), study.x1)
    np.testing.assert_array_equal(seen[0], want)


def test_covariates_too_many_to_join_draw_a_warning():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 42))).add_prefix("x")
    result = quiet(
        "x0 ~ x1", data, assignment=ff.Gaussian("x1 ~ .", learner=RidgeCV()), rng=0
    )
    assert "cannot join" in " ".join(str(result.summary()).split())
    assert result.tidy().estimate[0] == pytest.approx(
        np.polyfit(data.x1, data.x0, 1)[0]
    )


@pytest.fixture
def schools():
    units = observational(40, 0)
    data = units.loc[units.index.repeat(4)].rename_axis("c").reset_index()
    noise = np.random.default_rng(0).normal(size=160)
    return data.assign(y=data.y + noise, event=(data.y2 + noise > 0) * 1)


@pytest.mark.parametrize(
    ("formula", "plain", "named"),
    [
        ("y ~ binary", None, ff.Complete(clusters="c")),
        ("y ~ binary | x1", None, ff.Probit(clusters="c")),
        ("y ~ binary", "binary ~ x1", ff.Probit("binary ~ x1", clusters="c")),
        ("y ~ binary", ff.Bernoulli(0.5), ff.Bernoulli(0.5, "c")),
        ("y ~ binary", ff.Complete(clusters="c"), ff.Complete(clusters=["c"])),
        (
            "y ~ binary",
            ff.Rerandomized(ff.Complete(), "y2", 9),
            ff.Rerandomized(ff.Complete(clusters="c"), "y2", 9),
        ),
        (
            "y ~ binary + dose | x1",
            [ff.Probit(), ff.Gaussian()],
            [ff.Probit(clusters="c"), ff.Gaussian(clusters="c")],
        ),
    ],
)
def test_clusters_on_the_call(schools, formula, plain, named):
    got = quiet(
        formula, schools, assignment=plain, clusters="c", n_resamples=299, rng=0
    )
    want = quiet(formula, schools, assignment=named, n_resamples=299, rng=0)
    assert got.tidy().equals(want.tidy())


def test_clusters_of_a_custom_design_and_a_conflict(schools):
    want = frt(
        "y ~ binary", schools, clusters="c", statistic="robust", n_resamples=99, rng=0
    )
    design = ff.Custom(want.assignment.sample(99, rng=0))
    got = frt(
        "y ~ binary", schools, assignment=design, clusters="c", statistic="robust"
    )
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())
    with pytest.raises(FRTError, match="varies within a cluster"):
        frt("y ~ binary", schools, assignment=ff.Custom(np.eye(160)), clusters="c")
    with pytest.raises(FRTError, match="conflicts"):
        frt(
            "y ~ binary", schools, assignment=ff.Complete(clusters="c"), clusters="site"
        )


@pytest.mark.parametrize("statistic", ["posterior", "rank", "coefficient", correlation])
def test_the_error_is_clustered(schools, statistic):
    result = quiet(
        "y ~ binary | x1", schools, clusters="c", statistic=statistic, n_resamples=9
    )
    want = smf.ols("y ~ binary + x1", schools).fit(
        cov_type="cluster", cov_kwds={"groups": schools.c}
    )
    assert result.tidy().std_error[0] == pytest.approx(want.bse["binary"])
    assert "p_Bayes" not in str(result.summary())


def test_the_logistic_error_is_clustered(schools):
    result = quiet(
        "event ~ binary", schools, clusters="c", statistic=ff.Posterior("binomial")
    )
    want = smf.logit("event ~ binary", schools).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": schools.c}
    )
    assert result.tidy().std_error[0] == pytest.approx(want.bse["binary"], rel=0.02)


def test_restaurant_chains():
    data = restaurant_inspections.load_pandas().data
    data["size"] = data.groupby("business_name").NumberofLocations.transform("max")
    result = quiet(
        "inspection_score ~ size", data, clusters="business_name", n_resamples=99
    )
    want = smf.ols("inspection_score ~ size", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.business_name.factorize()[0]}
    )
    assert result.tidy().std_error[0] == pytest.approx(want.bse["size"])


def test_tidy_marks_what_does_not_belong_together(study):
    assert frt("y ~ arm", study).tidy().joint_terms.tolist() == [2, 2]
    result = frt("y ~ dose", study, statistic=correlation, n_resamples=9)
    assert result.tidy().estimate_from[0] == "OLS, not the statistic"
    assert "OLS coef" in str(result.summary())

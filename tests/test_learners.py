import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC

import frtformula as ff
from frtformula import FRTError
from frtformula.learners import cross_fit
from frtformula.linear.covariates import Covariates
from frtformula.linear.groups import Groups
from tests.helpers import quiet


def fitted_mean(formula, data, model):
    result = quiet(formula, data, assignment=model, n_resamples=9, rng=0)
    return result.assignment.sample(2000, rng=0).mean(axis=0)


def test_a_classifier_without_probabilities_is_calibrated(study):
    probability = fitted_mean(
        "y ~ binary | x1 + x2", study, ff.Probit(learner=SVC(kernel="linear"))
    )
    truth = stats.norm.cdf(0.6 * study.x1 - 0.3 * study.x2)
    assert np.abs(probability - truth).mean() < 0.08  # Its labels would be off by 0.3.
    with pytest.raises(FRTError, match="is a classifier"):
        ff.frt("y ~ dose | x1", study, assignment=ff.Gaussian(learner=SVC()))


@pytest.mark.parametrize("n", [12, 20, 30, 44])
def test_a_small_forest_predicts_with_the_truth(n):
    x, noise = np.random.default_rng(n).normal(size=(2, n))
    predicted = cross_fit("forest", Covariates.of_column("x", x), x + 0.3 * noise, 0)
    assert np.corrcoef(predicted, x)[0, 1] > 0.6


def test_the_seed_reaches_a_shuffled_splitter(study):
    grid = {"alpha": np.geomspace(0.1, 100, 12)}
    search = GridSearchCV(Ridge(), grid, cv=KFold(2, shuffle=True))
    first, second = (
        fitted_mean("y ~ dose | x1 + x2", study, ff.Gaussian(learner=search))
        for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    assert search.cv.random_state is None


@pytest.mark.parametrize(
    "learner", [GammaRegressor(alpha=0), PoissonRegressor(alpha=0)]
)
def test_a_regressor_of_positive_values(study, learner):
    mean = fitted_mean("y ~ positive | x1 + x2", study, ff.Gaussian(learner=learner))
    truth = np.exp(0.3 * study.x1 - 0.15 * study.x2 + 0.125)
    assert np.abs(mean / truth - 1).mean() < 0.08
    with pytest.raises(FRTError, match="could not be fitted to values from -"):
        ff.frt("y ~ dose | x1", study, assignment=ff.Gaussian(learner=learner))


@pytest.mark.parametrize(
    "factors", [["arm"], make_column_selector(dtype_exclude="number")]
)
def test_columns_picked_by_name(study, factors):
    steps = [("n", StandardScaler(), ["x1"]), ("f", OneHotEncoder(), factors)]
    pipeline = make_pipeline(ColumnTransformer(steps), LinearRegression())
    got, want = (
        fitted_mean("y ~ dose | x1 + arm", study, ff.Gaussian(learner=learner))
        for learner in (pipeline, LinearRegression())
    )
    np.testing.assert_allclose(got, want, atol=1e-6)
    with pytest.raises(FRTError, match="picks the columns 'x1'"):
        ff.frt("y ~ dose | x2 + arm", study, assignment=ff.Gaussian(learner=pipeline))


STEPS = [("ridge", Ridge()), ("plain", LinearRegression())]
OF_ALL_KINDS = [
    StackingRegressor(STEPS),
    StackingClassifier([("logit", LogisticRegression())]),
    HistGradientBoostingRegressor(categorical_features=["arm"], max_iter=20),
    HistGradientBoostingRegressor(monotonic_cst={"x1": 1}, max_iter=20),
    make_pipeline(FunctionTransformer(lambda table: table[["x1", "x2"]]), Ridge()),
]


@pytest.mark.parametrize("learner", OF_ALL_KINDS, ids=lambda x: type(x).__name__)
def test_stacks_and_learners_that_name_their_columns(study, learner):
    model = ff.Probit(learner=learner)
    probability = fitted_mean("y ~ binary | x1 + x2 + arm", study, model)
    assert np.corrcoef(probability, 0.6 * study.x1 - 0.3 * study.x2)[0, 1] > 0.6


def cluster_trial(seed):
    """The effect is 0.5, and a learner can tell a row's cluster from its z's."""
    rng, cluster = np.random.default_rng(seed), np.arange(800) // 20
    z, w = rng.normal(size=(40, 3)), rng.permutation(40) % 2
    level = np.sin(z[:, 0]) + 0.5 * w + 0.3 * rng.normal(size=40)
    data = pd.DataFrame(z[cluster], columns=["z1", "z2", "z3"])
    y = level[cluster] + rng.normal(size=800)
    return data.assign(cluster=cluster, w=w[cluster], y=y)


@pytest.mark.parametrize("learner", ["forest", KNeighborsRegressor(30)], ids=str)
def test_a_learner_never_sees_the_cluster_that_it_predicts(learner):
    data = cluster_trial(0)
    x = Covariates(
        data[["z1", "z2"]].values, ("a", "b"), ("a", "b"), Groups.single(800)
    )
    clusters = Groups("cluster", data.cluster.values, pd.RangeIndex(40))
    before, after = (
        cross_fit(learner, x, y.to_numpy(), 0, clusters=clusters)
        for y in (data.y, data.y + 100 * (data.cluster == 7))
    )
    assert before[data.cluster == 7] == pytest.approx(after[data.cluster == 7])

    options = {"clusters": "cluster", "statistic": ff.Residual(learner), "rng": 0}
    result = quiet("y ~ w | z1 + z2 + z3", data, assignment=ff.Complete(), **options)
    assert result.effects()["estimate"][0] == pytest.approx(0.5, abs=0.35)


def test_a_learner_keeps_a_panels_unit_effects():
    rng, row = np.random.default_rng(0), np.arange(240)
    data = pd.DataFrame({"unit": row // 6, "t": row % 6})
    data["w"] = 1 * (data.t > data.unit % 6)
    data["y"] = 20 * rng.normal(size=40)[data.unit] + data.w + rng.normal(size=240)
    options = {"statistic": ff.Residual(LinearRegression()), "rng": 0}
    result = quiet("y ~ w | C(unit)", data, assignment=ff.Panel("unit", "t"), **options)
    estimate, std_error = result.effects().loc[0, ["estimate", "std_error"]]
    assert abs(estimate - 1) < 3 * std_error < 0.9


@pytest.mark.parametrize("learner", ["forest", LinearRegression()], ids=str)
def test_the_effects_of_pairs_stay_out_of_the_standard_error(learner):
    rng, cluster = np.random.default_rng(0), np.arange(400) // 10
    data = pd.DataFrame({"c": cluster, "pair": cluster // 2, "w": cluster % 2})
    data["x"] = rng.normal(size=400)
    data["y"] = 3 * rng.normal(size=20)[data.pair] + data.x + rng.normal(size=400)
    options = {
        "assignment": ff.Complete("pair", "c"),
        "statistic": ff.Residual(learner),
    }
    table = quiet("y ~ w | x", data, n_resamples=199, rng=0, **options).effects()
    assert table["std_error"][0] == pytest.approx(0.1, abs=0.04)

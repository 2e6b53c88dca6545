import numpy as np
import pytest
from scipy import stats
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC

import frtformula as ff
from frtformula import FRTError
from frtformula.learners import cross_fit
from frtformula.linear.covariates import Covariates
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

"""Terms that are functions of the treatment are rebuilt from each replicate."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.interpolate import BSpline

import frtformula as ff
from tests.helpers import dummies, quiet, replayed, t_pos, with_intercept


def stack(*columns):
    return np.column_stack(columns).astype(float)


CASES = {
    "dose + I(dose**2)": lambda w, d: stack(w, w**2),
    "dose + dose:x1": lambda w, d: stack(w, w * d.x1),
    "binary + binary:x1": lambda w, d: stack(w, w * d.x1),
    "arm + arm:x1": lambda w, d: stack(dummies(w), dummies(w) * d[["x1"]].to_numpy()),
    "arm": lambda w, d: dummies(w),
    "C(third) * binary": lambda w, d: stack(
        dummies(w[:, 0]), w[:, 1], dummies(w[:, 0]) * w[:, [1]]
    ),
    "binary * logistic": lambda w, d: stack(w, w.prod(axis=1)),
    "arm * binary": lambda w, d: stack(
        dummies(w[:, 0]), w[:, 1], dummies(w[:, 0]) * w[:, [1]]
    ),
    "dose + C(dose > 0)": lambda w, d: stack(w, w > 0),
    "dose + I((dose - dose.mean())**2)": lambda w, d: stack(w, (w - w.mean()) ** 2),
    "dose + I(np.roll(dose, 1))": lambda w, d: stack(w, np.roll(w, 1)),
}


def expected_values(result, data, treatment):
    """Give the terms' means under the assignment, where those are further covariates."""
    name, design = treatment.split()[0], repr(result.assignment)
    is_by_row = "roll" in treatment or ":x1" in treatment
    if is_by_row and "Complete" not in design:
        by_site = data.groupby("site").x1.transform("mean")
        x = with_intercept(*([by_site] if "site" in design else [data.x1, data.half]))
        rows = data.drop_duplicates("site").index if "site" in design else data.index
        model = {"dose": sm.OLS, "binary": sm.Probit, "arm": sm.MNLogit}[name]
        means = model(data[name][rows], x[rows]).fit(disp=False).predict(x)
        means = means.reshape(len(x), -1).T
        others = np.roll(means, 1) if "roll" in treatment else means * data.x1.values
        return [*means[name == "arm" :], *others[name == "arm" :]]
    if "half" not in design:
        return []
    if "roll" in treatment:
        return [np.roll(data.groupby("half")[name].transform("mean"), 1)]
    return [data.half * data.x1] if ":x1" in treatment else []


@pytest.mark.parametrize(
    "assignment", [None, ff.Complete(), ff.Complete("half")], ids=repr
)
@pytest.mark.parametrize("treatment", CASES)
def test_replicates_match_a_refit(study, treatment, assignment):
    data = study.assign(half=study.site % 2, third=study.site % 3)
    result = quiet(
        f"y ~ {treatment} | x1 + half",
        data,
        assignment=assignment,
        n_resamples=20,
        rng=0,
    )
    draws, values = replayed(result, 20)
    x = with_intercept(data.x1, data.half, *expected_values(result, data, treatment))
    np.testing.assert_allclose(
        values[:, 0],
        [t_pos(data.y, CASES[treatment](w, data), x) for w in draws],
        atol=1e-7,
    )


def test_terms_of_a_clustered_treatment(study):
    data = study.assign(dose=np.sqrt(study.site))
    for treatment in (
        "dose + I(dose**2)",
        "dose + dose:x1",
        "dose + I(np.roll(dose, 1))",
    ):
        result = quiet(
            f"y ~ {treatment} | x1",
            data,
            assignment=ff.Gaussian(clusters="site"),
            n_resamples=20,
            rng=0,
        )
        draws, values = replayed(result, 20)
        x = with_intercept(data.x1, *expected_values(result, data, treatment))
        want = [t_pos(data.y, CASES[treatment](w, data), x) for w in draws]
        np.testing.assert_allclose(values[:, 0], want, atol=1e-7)


def test_a_spline_keeps_its_knots_and_extends_past_them(study):
    result = quiet("y ~ bs(dose, df=4) | x1", study, n_resamples=20, rng=0)
    draws, values = replayed(result, 20)
    low, middle, high = np.quantile(study.dose, [0, 0.5, 1])
    basis = BSpline([low] * 4 + [middle] + [high] * 4, np.eye(5)[:, 1:], 3)
    assert draws.max() > high
    np.testing.assert_allclose(
        values[:, 0],
        [t_pos(study.y, basis(w), with_intercept(study.x1)) for w in draws],
        atol=1e-7,
    )


def test_a_natural_spline_drops_its_redundant_column(study):
    result = quiet("y ~ cr(dose, df=4) | x1", study, n_resamples=99, rng=0)
    assert len(result.tidy()) == 3
    assert result.null_distribution.notna().all(axis=None)


def test_a_lone_term_is_the_treatment_unless_the_model_names_its_variable(study):
    lone = quiet("y ~ log1p(amount) | x1", study, assignment=ff.Gaussian(), rng=0)
    named = quiet(
        "y ~ log1p(amount) | x1", study, assignment=ff.TwoPart("amount ~ x1"), rng=0
    )
    for result, term in [(lone, np.asarray), (named, np.log1p)]:
        draws, values = replayed(result, 5)
        np.testing.assert_allclose(
            values[:, 0],
            [t_pos(study.y, term(w), with_intercept(study.x1)) for w in draws],
        )


def test_powers_of_a_dose_far_from_zero(study):
    near, far = (
        quiet(
            "y ~ dose + I(dose**2) + I(dose**3) | x1",
            study.assign(dose=study.dose + shift),
            n_resamples=999,
            rng=0,
        )
        for shift in (0, 500)
    )
    np.testing.assert_allclose(near.null_distribution, far.null_distribution, atol=1e-4)
    assert near.pvalue == far.pvalue

"""The dose that was taken, with the offer as its instrument."""

import numpy as np
import pandas as pd
import pytest
from causaldata import close_college
from statsmodels.sandbox.regression.gmm import IV2SLS

import frtformula as ff
from frtformula import FRTError, FRTWarning, frt
from tests.helpers import dummies, quiet, with_intercept, words_of
from tests.sequential import assert_rate


def offers(seed, strength=1.0, n=200):
    rng = np.random.default_rng(seed)
    x, hidden, a, b = rng.normal(size=(4, n))
    offer = rng.permutation(n) % 2
    dose = strength * offer + hidden + 0.5 * a
    return pd.DataFrame(
        {
            "x": x,
            "offer": offer,
            "dose": dose,
            "y": 2 * dose + x + 2 * hidden + b,
            "pop": np.exp(x / 2),
        }
    )


def run(data, formula="y ~ offer | x", **options):
    options = {
        "assignment": ff.Complete(),
        "received": "dose",
        "n_resamples": 499,
        "rng": 0,
    } | options
    return frt(formula, data, **options)


@pytest.mark.parametrize("arms", [2, 3])
def test_the_estimate_is_two_stage_least_squares(arms):
    data = offers(0).assign(offer=lambda d: d.offer * (1 + d.index % (arms - 1)))
    row = run(data, "y ~ C(offer) | x", null=1).tidy().squeeze()
    want = IV2SLS(
        data.y,
        with_intercept(data.dose, data.x),
        with_intercept(dummies(data.offer), data.x),
    ).fit()
    assert row.term == "dose"
    assert (row.estimate, row.std_error) == pytest.approx(
        (want.params.iloc[1], want.bse.iloc[1])
    )
    by_hand = run(data.assign(y=data.y - data.dose), "y ~ C(offer) | x", received=None)
    assert row.pvalue == by_hand.pvalue


def test_the_weighted_robust_error():
    data = offers(0)
    row = run(data, weights="pop", statistic="robust").tidy().squeeze()
    z, d = (
        with_intercept(data.offer, data.x) * data[["pop"]].to_numpy(),
        with_intercept(data.dose, data.x),
    )
    bread = np.linalg.inv(z.T @ d)
    b = bread @ z.T @ data.y
    scores = z * (data.y.to_numpy() - d @ b)[:, None] @ bread.T
    assert (row.estimate, row.std_error) == pytest.approx(
        (b[1], np.linalg.norm(scores[:, 1]) * np.sqrt(200 / 197))
    )


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize(
    "statistic", ["posterior", "coefficient", "robust", "rank", "ipw"]
)
@pytest.mark.parametrize("design", [ff.Complete(), ff.Probit()])
def test_the_ends_are_where_the_test_turns(statistic, alternative, design):
    data, options = (
        offers(1),
        {"statistic": statistic, "alternative": alternative, "assignment": design},
    )
    for end, outward in zip(
        run(data, **options).conf_int().iloc[0], (-1e-3, 1e-3), strict=True
    ):
        if np.isfinite(end) or alternative == "two-sided" or outward < 0:
            assert run(data, null=end + outward, **options).pvalue <= 0.05
            assert run(data, null=end - outward, **options).pvalue > 0.05


@pytest.mark.filterwarnings("ignore::frtformula.FRTWarning")
@pytest.mark.simulation
def test_coverage_under_a_weak_instrument():
    def misses_and_is_unbounded(seed):
        pieces = run(offers(seed, 0.1), n_resamples=99).conf_int().attrs["pieces"]["y"]
        return not any(low <= 2 <= high for low, high in pieces), np.isinf(pieces).any()

    assert assert_rate(misses_and_is_unbounded)[:, 1].mean() > 0.7


def test_what_is_said():
    weak = run(offers(0, 0.0))
    assert all(
        words in words_of(weak) for words in ("First stage", "exclusion", "is weak")
    )
    with pytest.warns(FRTWarning, match="cannot show that offer moves dose"):
        weak.conf_int()
    with pytest.warns(FRTWarning, match="smaller effect of dose"):
        run(offers(0, -1.0), alternative="greater")
    with pytest.raises(FRTError, match="also in the formula"):
        run(offers(0), "y ~ offer | dose")
    with pytest.raises(FRTError, match="no effect to estimate"):
        run(offers(0).assign(dose=1))


def test_the_return_to_schooling():
    formula = "lwage ~ nearc4 | exper + black + south + married + smsa"
    result = quiet(
        formula,
        close_college.load_pandas().data,
        received="educ",
        n_resamples=999,
        rng=0,
    )
    assert result.tidy().estimate[0] == pytest.approx(0.124, abs=5e-4)
    lower, upper = result.conf_int().iloc[0]
    assert 0 < lower < 0.124 < upper < 0.3
    assert result.sensitivity(n_resamples=1000).tipping_points.item() < 0.05

"""A term's expected value joins the covariates, and an exposure is rebuilt."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from frtformula import (
    AssignmentWarning,
    Bernoulli,
    Complete,
    Custom,
    FRTError,
    Logit,
    Panel,
    frt,
)
from tests.helpers import arrangements, quiet, replayed, words_of

SHORT = {"n_resamples": 99, "rng": 0}
WINNERS = np.arange(900) % 100 < 10 * (1 + np.arange(900) // 100)


def lotteries(rng, size):
    """Nine lotteries of 100 applicants, with 10 to 90 winners."""
    winners = np.tile(WINNERS.reshape(9, 100), (size, 1, 1))
    return 1 * rng.permuted(winners, axis=2).reshape(size, -1)


@pytest.fixture
def applicants():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lottery": np.arange(900) // 100, "w": lotteries(rng, 1)[0]})
    return data.assign(y=0.3 * data.w - 0.4 * data.lottery + rng.normal(size=900))


@pytest.fixture
def network():
    rng, n = np.random.default_rng(0), 200
    ties = 1.0 * (rng.random((n, n)) < rng.uniform(0.01, 0.06, (n, 1)))
    data = pd.DataFrame({"w": rng.permutation(n) % 2, "degree": ties.sum(axis=1)})
    data = data.assign(village=np.arange(n) // 5, exposure=ties @ data.w)
    return ties, data.assign(y=data.w + 0.3 * data.degree + rng.normal(size=n))


def estimates(result):
    return result.tidy()["estimate"].to_numpy()


@pytest.mark.parametrize("draws", [lotteries, lotteries(np.random.default_rng(1), 600)])
def test_unequal_lotteries_give_the_estimate_within_lotteries(applicants, draws):
    result = quiet("y ~ w", applicants, assignment=Custom(draws), **SHORT)
    within = smf.ols("y ~ w + C(lottery)", applicants).fit().params["w"]
    assert estimates(result) == pytest.approx(within, abs=0.015)
    assert "expected value joins the covariates" in words_of(result)


def test_a_listed_design_gives_that_estimate_exactly():
    data = pd.DataFrame({"w": [1, 0, 0, 0, 1, 1, 1, 0], "block": [0] * 4 + [1] * 4})
    data["y"] = [3.0, 1, 4, 1, 15, 19, 12, 16]
    listed = frt("y ~ w", data, assignment=Custom(arrangements(data.w, data.block)))
    blocked = frt("y ~ w", data, assignment=Complete("block"))
    assert estimates(listed) == pytest.approx(estimates(blocked))
    assert listed.pvalue == blocked.pvalue


def test_the_noise_of_equal_probabilities_is_no_covariate(applicants):
    def shuffles(rng, size):
        return rng.permuted(np.tile(applicants.w, (size, 1)), axis=1)

    plain = smf.ols("y ~ w", applicants).fit().params["w"]
    stacked = np.vstack([applicants.w, shuffles(np.random.default_rng(0), 999)])
    for draws in shuffles, stacked:
        result = quiet("y ~ w", applicants, assignment=Custom(draws), **SHORT)
        assert estimates(result) == pytest.approx(plain)


def test_a_shift_share_instrument_is_recentred():
    rng = np.random.default_rng(0)
    shares, shocks = rng.random((800, 30)) * rng.random((800, 1)), rng.normal(1, 1, 30)
    data = pd.DataFrame({"z": shares @ shocks, "total": shares.sum(axis=1)})
    data["d"] = data.z + rng.normal(size=800)
    data["y"] = 0.5 * data.d + data.total + rng.normal(size=800)

    def draws(rng, size):
        return rng.permuted(np.tile(shocks, (size, 1)), axis=1) @ shares.T

    result = quiet("y ~ z", data, assignment=Custom(draws), received="d", **SHORT)
    reduced, first = (smf.ols(f"{v} ~ z + total", data).fit().params["z"] for v in "yd")
    assert estimates(result) == pytest.approx(reduced / first, abs=0.03)


@pytest.mark.parametrize("design", [Complete(), Bernoulli(0.5)], ids=repr)
@pytest.mark.parametrize("own", ["w + ", ""])
def test_exposure_is_adjusted_for_its_expected_value(network, design, own):
    ties, data = network  # noqa: RUF059
    result = frt(f"y ~ {own}I(ties @ w)", data, assignment=design, **SHORT)
    fit = smf.ols(f"y ~ {own}exposure + degree", data).fit()
    assert estimates(result) == pytest.approx(fit.params.to_numpy()[1:-1])
    assert set(result.assignment.sample(3, rng=0).ravel()) == {0, 1}


def test_an_exposure_that_is_not_linear_is_simulated(network):
    ties, data = network  # noqa: RUF059
    result = frt("y ~ I(ties @ w > 1)", data, assignment=Bernoulli(0.5), **SHORT)
    data = data.assign(expected=1 - (1 + data.degree) / 2**data.degree)
    fit = smf.ols("y ~ I(1 * (exposure > 1)) + expected", data).fit()
    assert estimates(result) == pytest.approx(fit.params.iloc[1], abs=0.03)


@pytest.mark.parametrize(
    ("term", "redrawn"),
    [
        ("I(ties @ w / (1 + degree))", "w"),
        ("I(w.groupby(village).transform('mean'))", "w"),
        ("I(w.shift(1, fill_value=0))", "w"),
        ("I(degree / degree.mean())", "I(degree / degree.mean())"),
    ],
)
def test_what_a_lone_term_redraws(network, term, redrawn):
    ties, data = network  # noqa: RUF059
    result = frt(f"y ~ {term}", data, assignment=Complete(), **SHORT)
    assert f"permutes {redrawn} over" in words_of(result)


def test_draws_of_the_exposure_itself_are_still_understood(network):
    ties, data = network
    draws = np.random.default_rng(0).permuted(np.tile(data.w, (200, 1)), axis=1)
    of_w = frt("y ~ I(ties @ w)", data, assignment=Custom(draws))
    of_term = frt("y ~ I(ties @ w)", data, assignment=Custom(draws @ ties.T))
    assert of_w.pvalue == of_term.pvalue
    assert estimates(of_w) == pytest.approx(estimates(of_term))


def test_a_share_of_a_cluster_moves_with_its_cluster(network):
    _, data = network
    data["share"] = data.w.groupby(data.village).transform("mean")
    term = "I(w.groupby(village).transform('mean'))"
    options = {"clusters": "village", **SHORT}
    assert frt(f"y ~ {term}", data, **options).pvalue == (
        frt("y ~ share", data, **options).pvalue
    )


def test_a_call_that_cannot_rebuild_an_exposure_warns(network):
    ties, data = network  # noqa: RUF059
    with pytest.warns(AssignmentWarning, match="should be rebuilt"):
        frt("y ~ I(ties @ w > 1)", data, estimand="ATE", **SHORT)


def test_an_interaction_in_unequal_blocks(applicants):
    data = applicants.assign(x=np.random.default_rng(1).normal(size=900))
    data["y"] += data.x * data.lottery
    result = quiet("y ~ w + w:x | x", data, assignment=Complete("lottery"), **SHORT)
    fit = smf.ols("y ~ w + w:x + x + C(lottery) + lottery:x", data).fit()
    assert estimates(result) == pytest.approx(fit.params[["w", "w:x"]].to_numpy())


def test_a_panel_whose_blocks_adopt_at_their_own_pace():
    rng, row = np.random.default_rng(0), np.arange(240)
    data = pd.DataFrame({"unit": row // 6, "t": row % 6, "region": row // 120})
    data["w"] = 1 * (data.t >= 1 + 2 * data.region + data.unit % 4)
    data["y"] = data.w + data.region * data.t + rng.normal(size=240)
    design = Panel("unit", "t", "region")
    result = quiet("y ~ w | C(unit)", data, assignment=design, **SHORT)
    within = smf.ols("y ~ w + C(unit) + C(t) + C(region * t)", data).fit().params["w"]
    assert estimates(result) == pytest.approx(within)


@pytest.mark.parametrize("design", [Complete(), Complete("half")], ids=repr)
def test_rows_without_an_outcome_still_expose_their_neighbours(network, design):
    ties, data = network
    data = data.assign(y=data.y.mask(data.index % 7 == 0), half=data.index % 2)
    with pytest.raises(FRTError, match="pass missing='per-outcome'"):
        frt("y ~ I(ties @ w)", data, assignment=design)
    options = {"assignment": design, "statistic": "coefficient", **SHORT}
    result = frt("y ~ I(ties @ w)", data, missing="per-outcome", **options)
    p = data.w.groupby(data.half * bool(design.blocks)).transform("mean")
    formula = "y ~ exposure + expected" + " + half" * bool(design.blocks)

    def slope(w):
        rows = data.assign(exposure=ties @ w, expected=ties @ p)
        return smf.ols(formula, rows).fit().params["exposure"]

    draws, statistics = replayed(result, 5)
    assert estimates(result) == pytest.approx(slope(data.w))
    assert statistics[:, 0] == pytest.approx([abs(slope(w)) for w in draws])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(ties @ w / (1 + degree)) | w",
        "y ~ I(w.groupby(village).transform('mean')) | w",
        "y ~ I(w * (ties @ degree)) | degree",
    ],
)
def test_the_treatment_is_found_when_a_terms_variable_follows_the_bar(network, formula):
    ties, data = network  # noqa: RUF059
    result = frt(formula, data, assignment=Complete(), **SHORT)
    assert "permutes w over" in words_of(result)


def test_coins_are_not_taken_for_a_binary_exposure(network):
    ties, data = network  # noqa: RUF059
    for seed in range(20):
        draws = np.random.default_rng(seed).integers(2, size=(41, 200))
        rows = data.assign(w=draws[0])
        result = frt("y ~ I(ties @ w > 3)", rows, assignment=Custom(draws[1:]))
        assert "each replicate of w is" in words_of(result)


def test_an_interaction_under_a_fitted_model():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 2000))
    w = 1 * (1.5 * z + rng.logistic(size=2000) > 0)
    data = {"x": x, "z": z, "w": w, "y": w + z * x + noise}
    result = quiet("y ~ w + w:x | x + z", data, assignment=Logit(), **SHORT)
    assert estimates(result) == pytest.approx([1, 0], abs=0.2)

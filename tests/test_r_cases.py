"""Values from the R packages coin, ri2 and sensitivitymv."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frtformula as ff
from frtformula import frt
from tests.helpers import R_CASES, margin, quiet


def case(name):
    own = R_CASES[name]
    data = pd.DataFrame(own["data"])
    for column, levels in own["factor_levels"].items():
        data[column] = pd.Categorical(
            data[column], levels, ordered=column in own["ordered"]
        )
    return data, own["r_value"]


def test_signed_ranks():
    data, want = case("darwin")
    result = frt(
        "y ~ x",
        data,
        assignment=ff.Complete("block"),
        statistic=ff.Rank("signed"),
        n_resamples=2**15,
    )
    assert result.pvalue == pytest.approx(want, rel=1e-12)


def test_inverse_probability_weights():
    data, want = case("ipw")
    result = frt("Y ~ Z", data, assignment=ff.Complete("block"), statistic="ipw")
    assert (result.tidy().estimate[0], result.pvalue) == pytest.approx(want, rel=1e-12)
    average = quiet("Y ~ Z", data, assignment=ff.Complete("block"), estimand="ATE")
    assert average.tidy().estimate[0] == pytest.approx(want[0], rel=1e-12)


def test_a_covariate_without_weights():
    data, want = case("cov_noipw")
    result = frt("Y ~ Z | X", data, assignment=ff.Complete(), statistic="coefficient")
    assert (result.tidy().estimate[0], result.pvalue) == pytest.approx(want, rel=1e-12)


def test_an_interaction():
    data, (f, _) = case("interaction_upper")
    result = frt("Y ~ Z:X | Z + X", data, assignment=ff.Complete())
    assert result.pvalue > 0.5
    classical = quiet(
        "Y ~ Z:X | Z + X", data, assignment=ff.Complete(), statistic="posterior"
    ).tidy()
    assert (classical.estimate[0] / classical.std_error[0]) ** 2 == pytest.approx(f)


def test_a_nominal_outcome():
    data, want = case("armitage_nominal")
    result = frt("Crater ~ Treatment", data, n_resamples=100_000, rng=0)
    pearson = stats.chi2_contingency(pd.crosstab(data.Crater, data.Treatment)).statistic
    assert result.statistic == pytest.approx(pearson)
    assert result.pvalue == pytest.approx(want, abs=margin(want, 50_000))


def test_an_ordered_outcome():
    data, want = case("armitage_ordered")
    result = frt("Crater ~ Treatment", data, n_resamples=400_000, rng=0)
    assert result.pvalue == pytest.approx(want, abs=margin(want, 400_000))


def test_hubers_scores():
    data, want = case("erpcp_huber")
    result = frt(
        "y ~ w",
        data,
        assignment=ff.Complete("set"),
        alternative="greater",
        n_resamples=9,
    )
    assert result.rosenbaum(3, scores="huber", tail="normal").item() == pytest.approx(
        want, rel=1e-9
    )
    gaps = np.subtract(*data.y.to_numpy().reshape(2, -1))
    psi = np.clip(gaps / np.median(np.abs(gaps)), -2.5, 2.5)
    signs = np.where(np.random.default_rng(0).random((200_000, 39)) < 0.75, 1, -1)
    tail = np.mean(signs @ np.abs(psi) >= psi.sum() - 1e-9)
    assert result.rosenbaum(3, scores="huber").item() == pytest.approx(
        tail, abs=margin(tail, 200_000)
    )

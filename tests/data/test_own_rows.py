"""missing="per-outcome": each outcome keeps its rows, on replicates of the whole."""

import numpy as np
import pandas as pd
import pytest

import frtformula as ff
from tests import studies
from tests.helpers import observational, quiet, t_pos, with_intercept, words_of


def test_twelve_outcomes_keep_their_rows_and_share_replicates():
    data = studies.outcomes_with_gaps(np.random.default_rng(0))
    result = ff.frt(
        "starts_with('y') ~ w", data, missing="per-outcome", n_resamples=49, rng=0
    )
    table, draws = (
        result.tidy().set_index("outcome"),
        result.assignment.sample(49, rng=0),
    )
    assert table.nobs.tolist() == data.drop(columns="w").count().tolist()
    assert f" {table.nobs.y3} " in words_of(result)
    for name in "y0", "y11":
        y, seen = data[name].dropna(), data[name].notna().to_numpy()
        want = [t_pos(y, w[seen], with_intercept(y)[:, :1]) for w in draws]
        np.testing.assert_allclose(result.null_distribution[name], want)
    assert (result.effects().pvalue_adjusted.to_numpy() >= table.pvalue).all()
    assert "attrition" in result.check().tidy().check.tolist()
    with pytest.raises(ff.FRTError, match="missing='drop', on one outcome"):
        result.sensitivity()


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("dose | x1", {"assignment": ff.Complete()}),
        ("dose + I(dose**2)", {"assignment": ff.Complete()}),
        ("binary:x1 | binary + x1", {"assignment": ff.Complete()}),
        (
            "arm | x1",
            {"assignment": ff.Complete(), "estimand": "ATE", "weights": "positive"},
        ),
        ("binary | x1", {"assignment": ff.Complete(), "received": "took"}),
        ("binary | x1", {"assignment": ff.Probit(), "statistic": "rank"}),
        ("post | C(unit)", {"assignment": ff.Panel("unit", "t")}),
        ("i(t - g, ref=-1) | C(unit)", {"assignment": ff.Panel("unit", "t")}),
    ],
)
def test_estimates_are_those_of_each_outcome_alone(right, options):
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(200), 4)
    data = observational(200, 0).assign(unit=unit, t=t, g=unit % 4 + 1)
    data = data.assign(
        took=data.binary * data.positive,
        post=1 * (t >= data.g),
        y=data.y.mask(rng.random(200) < 0.2),
    )
    options |= {"n_resamples": 999, "rng": 0}
    got = quiet(f"y + y2 ~ {right}", data, missing="per-outcome", **options).effects()
    want = pd.concat(
        [quiet(f"{y} ~ {right}", data, **options).effects() for y in ("y", "y2")]
    )
    np.testing.assert_allclose(
        got[["estimate", "std_error"]], want[["estimate", "std_error"]]
    )
    np.testing.assert_allclose(got.pvalue, want.pvalue, atol=0.08)


def test_outcomes_of_each_kind_and_a_call_that_adapts():
    data = studies.unrelated_outcome(np.random.default_rng(9))
    gaps = data.index % 7 == 0
    data = data.assign(
        y2=data.y2.mask(gaps), kind=pd.cut(data.y, 3).astype(str).mask(gaps), e=1
    )
    left = "y + y2 + kind + Surv(exp(y2 / 9), e)"
    result = quiet(f"{left} ~ w | x1 + x2 + x3", data, missing="per-outcome", rng=0)
    alone = quiet("y ~ w | x1 + x2 + x3", data, rng=0)
    assert result.pvalues.y == alone.pvalue
    assert result.tidy().nobs.tolist() == [300] + [257] * 5
    assert "plain coef" in words_of(result)


def test_an_outcome_that_is_lost_more_in_one_arm_is_named():
    data = studies.attrition(np.random.default_rng(0)).assign(z=np.cos(np.arange(500)))
    with pytest.warns(ff.AssignmentWarning, match=r"y is missing depends.* of 250"):
        ff.frt("z + y ~ w", data, missing="per-outcome", n_resamples=9)
    data["arm"] = np.where(data.y.isna(), "c", data.w.map({0: "a", 1: "b"}))
    with pytest.raises(ff.FRTError, match="'y' cannot be tested on its"):
        quiet("z + y ~ arm", data, missing="per-outcome")

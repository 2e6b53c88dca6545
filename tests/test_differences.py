"""Pairs in wide form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frtformula as ff
from tests.helpers import words_of

# The wear of two materials for boys' shoes: Box, Hunter and Hunter (1978), as in R's MASS.
SHOES = pd.DataFrame(
    {
        "A": [13.2, 8.2, 10.9, 14.3, 10.7, 6.6, 9.5, 10.8, 8.8, 13.3],
        "B": [14.0, 8.8, 11.2, 14.2, 11.8, 6.4, 9.8, 11.3, 9.3, 13.6],
    }
)
GAPS = SHOES.B - SHOES.A


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "ATE"}, {"statistic": "coefficient"}]
)
def test_shoes(options):
    result = ff.frt("I(B - A) ~ 1", SHOES, **options)
    assert (result.exact, result.nobs) == (True, 10)
    assert result.pvalue == pytest.approx(14 / 1024)
    row = result.tidy(conf_int=True).iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx((0.41, stats.sem(GAPS)))
    want = stats.ttest_1samp(GAPS, 0).confidence_interval()
    assert (row.lower, row.upper) == pytest.approx(want, abs=0.02)
    assert "flips the sign of each of 10 differences" in words_of(result)


def test_ranks_are_signed_and_gaps_are_dropped():
    gaps = np.random.default_rng(0).normal(0.5, size=12)
    result = ff.frt("d ~ 1", {"d": [*gaps, np.nan]}, statistic="rank", null=0.2)
    assert result.pvalue == pytest.approx(stats.wilcoxon(gaps - 0.2).pvalue)
    assert "Dropped 1 row" in words_of(result)


def test_weights_and_other_methods():
    data = SHOES.assign(d=GAPS)
    weighted = ff.frt("d + I(-d) ~ 1", data, weights="A")
    want = np.average(GAPS, weights=SHOES.A)
    assert weighted.effects().estimate.tolist() == pytest.approx([want, -want])
    result = ff.frt("d ~ 1", data)
    assert result.rosenbaum(1).d == pytest.approx(14 / 1024)
    assert 0.6 < result.power(0.41).d.item() < 0.95


@pytest.mark.parametrize("options", [{"clusters": "A"}, {"assignment": ff.Probit()}])
def test_more_needs_the_long_form(options):
    with pytest.raises(ff.FRTError, match="its own row"):
        ff.frt("I(B - A) ~ 1", SHOES, **options)


def test_ten_of_ten_prefer_one():
    assert ff.frt("d ~ 1", {"d": [1] * 10}).pvalue == pytest.approx(2 / 1024)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import arrangements


def test_within_blocks_is_friedmans_test():
    y = np.random.default_rng(0).normal(size=(4, 3)) + [0, 0.5, 1.5]
    data = {"y": y.ravel(), "arm": list("abc") * 4, "b": np.repeat(range(4), 3)}
    result = frt(
        "y ~ arm", data, assignment=ff.Complete("b"), statistic=ff.Rank("within")
    )
    want = stats.permutation_test(
        y.T,
        lambda *arms: (stats.rankdata(arms, axis=0).sum(axis=1) ** 2).sum(),
        permutation_type="samples",
        alternative="greater",
        vectorized=False,
    )
    assert result.pvalue == pytest.approx(want.pvalue)


@pytest.mark.parametrize("method", ["within", "aligned"])
def test_unequal_blocks_against_brute_force(method):
    y = np.random.default_rng(0).integers(0, 6, 11) / 10
    data = pd.DataFrame(
        {"y": y, "w": [1, 0, 0, 1, 1, 0, 1, 0, 0, 0, 1], "b": [5] * 3 + [2] * 8}
    )
    blocks = data.groupby("b").y
    scores = blocks.rank() / (blocks.transform("size") + 1)
    if method == "aligned":
        scores = (data.y - blocks.transform("mean")).round(12).rank()
    result = frt(
        "y ~ w",
        data,
        assignment=ff.Complete("b"),
        statistic=ff.Rank(method),
        alternative="less",
    )
    sums = arrangements(data.w, data.b) @ scores
    assert result.pvalue == pytest.approx(np.mean(sums <= data.w @ scores + 1e-9))


def test_signed_ranks_with_ties_and_zeros():
    gaps = np.array([0.3, 0.0, -0.1, 0.1, 0.5, 0.3, 0.7, 0.0, 0.2, -0.3])
    base = np.arange(10) * 1.1
    data = {
        "y": [*(base + gaps), *base],
        "w": [1] * 10 + [0] * 10,
        "b": [*range(10)] * 2,
    }
    result = frt(
        "y ~ w", data, assignment=ff.Complete("b"), statistic=ff.Rank("signed")
    )
    scores = np.sign(gaps) * stats.rankdata(
        np.abs(gaps)
    )  # Pratt's, which rank the zeros.
    want = stats.permutation_test((scores,), np.sum, permutation_type="samples")
    assert result.pvalue == pytest.approx(want.pvalue)


def test_refusals(study):
    with pytest.raises(FRTError, match="blocks"):
        frt("y ~ dose", study, statistic=ff.Rank("within"))
    with pytest.raises(FRTError, match="needs pairs"):
        frt(
            "y ~ dose",
            study,
            assignment=ff.Complete("site"),
            statistic=ff.Rank("signed"),
        )
    with pytest.raises(FRTError, match="method="):
        ff.Rank("dense")

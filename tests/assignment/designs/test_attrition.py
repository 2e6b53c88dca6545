"""A balance rule applies to everyone who was randomized, with or without an outcome."""

import numpy as np
import pandas as pd
import pytest

import frtformula as ff
from frtformula import frt
from tests.helpers import arrangements, margin, t_pos


@pytest.mark.parametrize(
    ("term", "doses"),
    [
        ("w", [0, 0, 0, 0, 1, 1, 1, 1]),
        ("w", [0, 0, 0, 1, 1, 1, 1, 5]),
        ("w + I(w**2)", [0, 0, 0, 1, 1, 2, 2, 5]),
    ],
)
def test_against_brute_force(term, doses):
    x, y = np.random.default_rng(1).normal(size=(2, 8))
    every = arrangements(doses)
    every = every[[7 * np.corrcoef(w, x)[0, 1] ** 2 <= 0.5 for w in every]]
    w = every[len(every) // 2]
    seen = np.arange(8) != w.argmax()  # A dose of 5 is then in no row that is used.
    data = {"y": np.where(seen, y, np.nan), "w": w, "x": x}
    result = frt(
        f"y ~ {term}", data, assignment=ff.Rerandomized(ff.Complete(), "x", 0.5)
    )

    def statistic(w):
        columns = np.column_stack([w, w**2][: 1 + ("+" in term)])
        return t_pos(y[seen], columns[seen], np.ones((7, 1)))

    assert (result.nobs, result.n_resamples) == (7, len(every))
    values = np.array([statistic(other) for other in every])
    assert result.pvalue == pytest.approx(np.mean(values >= statistic(w) - 1e-9))


def test_valid_experiments_that_lose_outcomes_run_and_hold_the_level():
    design, pvalues = ff.Rerandomized(ff.Complete(), "x", 0.05), []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x, w = rng.normal(size=60), np.arange(60) % 2
        while 59 * np.corrcoef(w := rng.permutation(w), x)[0, 1] ** 2 > 0.05:
            pass
        y = np.where(rng.random(60) < 0.1, np.nan, 2 * x + rng.normal(size=60))
        data = pd.DataFrame({"y": y, "w": w, "x": x})
        result = frt("y ~ w", data, assignment=design, n_resamples=99, rng=seed)
        pvalues.append(result.pvalue)
    assert np.mean(np.array(pvalues) <= 0.2) == pytest.approx(
        0.2, abs=margin(0.2, 150, z=3)
    )
    assert result.assignment.sample(2).shape == (2, result.nobs)
    assert result.pairwise().pvalue[0] == result.pvalue

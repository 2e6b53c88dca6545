"""A slope that an arm cannot estimate is the pooled one, whatever the covariates' order."""

import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, Panel, Probit
from tests.helpers import quiet, replayed


def study(seed=0, rare=8, n=200):
    """The effect is 1. No `rare` row is treated, and those rows have a high x."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"rare": 1 * (np.arange(n) < rare), "w": 0})
    data.loc[rare + rng.choice(n - rare, 40, replace=False), "w"] = 1
    data["x"] = 4 * data.rare + rng.normal(size=n)
    return data.assign(y=5 * data.x - 3 * data.rare + data.w + rng.normal(size=n))


def arm_means(y, w, x):
    """Predict at the mean covariates, by a ridge toward the pooled slopes that vanishes."""
    weights = np.where(w, 1 / w.mean(), 1 / (1 - w.mean()))
    x, root = x - x.mean(axis=0), np.sqrt(weights)
    design = np.column_stack([w, 1 - w, x])
    pooled = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0][2:]
    means = []
    for arm in (0, 1):
        rows = w == arm
        z = np.column_stack([np.ones(rows.sum()), x[rows]]) * root[rows, None]
        prior = 1e-4 * np.column_stack([np.zeros(len(x)), x])
        target = np.append((y * root)[rows], 1e-4 * x @ pooled)
        means.append(np.linalg.lstsq(np.vstack([z, prior]), target, rcond=None)[0][0])
    return means


@pytest.mark.parametrize("covariates", ["x + rare", "rare + x", "I(x - rare) + x"])
def test_lins_estimator(covariates):
    data = study()
    result = quiet(f"y ~ w | {covariates}", data, assignment=Complete(), estimand="ATE")
    control, treated = arm_means(
        data.y.values, data.w.values, data[["x", "rare"]].values
    )
    assert result.tidy()["estimate"][0] == pytest.approx(treated - control, abs=1e-6)
    assert treated - control == pytest.approx(1, abs=0.4)


def test_replicates_that_lack_a_level_which_the_data_have():
    data = study(rare=3).assign(w=lambda d: d.w.mask(d.index == 0, 1))
    first, second = (
        quiet(f"y ~ w | {x}", data, assignment=Complete(), estimand="ATE", rng=0)
        for x in ("x + rare", "rare + x")
    )
    draws, statistics = replayed(first)
    assert (draws[:, :3].sum(axis=1) == 0).any()
    np.testing.assert_allclose(statistics, replayed(second)[1], 1e-7)


def test_augmented_weighting():
    data = study()
    options = {"assignment": Probit("w ~ 1"), "estimand": "ATE", "n_resamples": 9}
    result = quiet("y ~ w | rare + x", data, **options)
    x = data[["x", "rare"]].values
    control, treated = arm_means(data.y.values, data.w.values, x)
    assert result.tidy()["estimate"][0] == pytest.approx(treated - control, abs=1e-6)


@pytest.mark.parametrize("covariates", ["x + rare", "rare + x"])
def test_a_panel_whose_controls_lack_a_level(covariates):
    units = study().assign(unit=range(200), adopts=lambda d: 1 - d.w)
    data = pd.concat([units.assign(t=0, y=0, w=0), units.assign(t=1, w=units.adopts)])
    design = Panel("unit", "t")
    result = quiet(f"y ~ w | {covariates}", data, assignment=design, estimand="ATT")
    # The treated stand for themselves, so the controls predict at the treated's means.
    x, treated = units[["x", "rare"]].values, units.adopts.values == 1
    z = np.column_stack([np.ones(200), x - x[treated].mean(axis=0)])
    pooled = np.linalg.lstsq(np.column_stack([treated, z]), units.y, rcond=None)[0][2:]
    prior = 1e-4 * np.column_stack([np.zeros(200), x - x.mean(axis=0)])
    target = np.append(units.y[~treated], prior[:, 1:] @ pooled)
    predicted = np.linalg.lstsq(np.vstack([z[~treated], prior]), target, rcond=None)[0][
        0
    ]
    expected = units.y[treated].mean() - predicted
    assert result.tidy()["estimate"][0] == pytest.approx(expected, abs=1e-6)

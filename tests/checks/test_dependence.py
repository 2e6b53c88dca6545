"""Rows that depend on each other draw a warning, and independent ones do not."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle, nsw_mixtape

import frtformula as ff
from tests.helpers import run_call, words_of
from tests.sequential import assert_rate


def world(kind, seed, units=12, years=10):
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(units * years), years)

    def walk():
        return rng.normal(size=(units, years)).cumsum(axis=1).ravel()

    def noise():
        return rng.normal(size=units * years)

    w, y = {
        "policy": lambda: (year >= rng.integers(2, 14, units)[state], walk()),
        "walks": lambda: (walk(), walk()),
        "clustered": lambda: (
            rng.normal(size=units)[state],
            rng.normal(size=units)[state] + noise(),
        ),
        "independent": lambda: (noise(), noise()),
        "randomized rows": lambda: (noise() > 0, walk()),
    }[kind]()
    data = pd.DataFrame({"state": state, "year": year, "w": w * 1.0, "y": y})
    return data.sample(frac=1, random_state=seed) if seed % 2 else data


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("policy", "frt('y ~ w | C(state) + C(year)', data, assignment=Complete())"),
        ("policy", "frt('y ~ w', data)"),
        ("walks", "frt('y ~ w | C(state) + C(year)', data)"),
        ("clustered", "frt('y ~ w', data)"),
    ],
)
@pytest.mark.simulation
def test_false_rejections_are_not_silent_and_the_advice_cures_them(kind, call):
    def rejects_in_silence_or_when_cured(seed):
        result, messages = run_call(call, data := world(kind, seed), seed, 39)
        if not messages:
            return result.pvalue <= 0.05, False
        cured, _ = run_call(messages[0].splitlines()[-1], data, seed, 39)
        return False, cured.pvalue <= 0.05

    assert_rate(rejects_in_silence_or_when_cured, 0.05, 0.05)


@pytest.mark.parametrize("kind", ["independent", "randomized rows"])
@pytest.mark.simulation
def test_independent_rows_are_quiet(kind):
    call = "frt('y ~ w | C(year)', data, assignment=Complete())"
    assert_rate(lambda seed: bool(run_call(call, world(kind, seed), seed, 1)[1]), 0.03)


@pytest.mark.parametrize(
    "dtype", ["float16", "float32", "uint8", "Int64", "object", "string", "category"]
)
def test_groups_are_seen_in_a_column_of_any_type(dtype):
    data = world("clustered", 1, units=30).astype({"state": dtype})
    assert "clusters='state'" in run_call("frt('y ~ w', data)", data, 1, 1)[1][0]


def test_data_sorted_by_the_treatment_are_quiet():
    result, messages = run_call(
        "frt('re78 ~ treat', data)", nsw_mixtape.load_pandas().data
    )
    assert not messages
    assert "no other dependence" in words_of(result)


def test_a_time_series_and_groups_without_periods():
    data = world("walks", 0, 4, 60).drop(columns="year")
    (message,) = run_call("frt('y ~ w', data)", data[["y", "w"]])[1]
    assert "from each row to the next" in message
    (message,) = run_call("frt('y ~ w | C(state)', data)", data)[1]
    assert "Panel('state', ...)" in message


def test_long_data_are_sampled():
    data = world("clustered", 1, 40_000, 3).drop(columns="year")
    (message,) = run_call("frt('y ~ w', data)", data, n_resamples=1)[1]
    assert message.endswith("clusters='state')")


def test_castle_is_named_as_a_panel_everywhere():
    data = castle.load_pandas().data
    result, (message,) = run_call(
        "frt('l_homicide ~ post | C(sid) + C(year)', data)", data
    )
    assert message.endswith("assignment=Panel(unit='sid', time='year'))")
    assert "like a panel of sid over year" in words_of(result.check())
    with pytest.warns(ff.FRTWarning, match="like a panel of sid over year"):
        result.conf_int()


def test_a_sharp_discontinuity_is_named():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    for covariates in ("x", "x + I(x > 0.5)"):
        (message,) = run_call(
            f"frt('y ~ w | {covariates}', data)", {"y": y, "x": x, "w": x > 0.5}
        )[1]
        assert "sharp regression discontinuity" in message
        assert float(message.split("passes ")[1].split(",")[0]) == pytest.approx(
            0.5, abs=0.05
        )


def test_clusters_are_found_though_the_largest_has_a_dose_to_itself():
    rng = np.random.default_rng(0)
    chain = np.repeat(np.arange(200), [100, *[10] * 199])
    doses, levels = np.append(99, rng.integers(60, size=199)), rng.normal(size=200)
    y = levels[chain] + rng.normal(size=len(chain))
    data = {"y": y, "w": doses[chain], "chain": [f"c{k}" for k in chain]}
    with pytest.warns(ff.AssignmentWarning, match="clusters='chain'"):
        ff.frt("y ~ w", data, n_resamples=99, rng=0)

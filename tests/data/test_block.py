"""Many outcomes read as a block give what they give one by one."""

import warnings

import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, FRTError, frt
from frtformula.inference import multiplicity


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 20))).add_prefix("y")
    return table.assign(
        w=np.arange(60) % 2, x=rng.normal(size=60), y3=rng.integers(0, 3, 60)
    )


def run(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = frt(
            ". ~ w | x", data, assignment=Complete(), n_resamples=99, rng=0, **options
        )
    return result, [str(result.summary()), *(str(own.message) for own in caught)]


@pytest.mark.parametrize("missing", ["drop", "per-outcome"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"y1": 3.0, "y2": lambda d: d.y2 > 0, "y4": lambda d: d.y4.astype("float32")},
        {"y5": lambda d: d.y5.mask(d.index < 4), "y6": lambda d: 1.0 * (d.index < 2)},
        {
            "y7": lambda d: d.y7.mask(d.index == 9, -999),
            "x": lambda d: d.x.mask(d.index > 57),
        },
    ],
)
def test_a_block_changes_nothing(data, changes, missing, monkeypatch):
    data = data.assign(**changes)
    together, words = run(data, missing=missing)
    monkeypatch.setattr("frtformula.data.block._FEWEST", 99)
    alone, other_words = run(data, missing=missing)
    pd.testing.assert_frame_equal(together.tidy(), alone.tidy())
    assert words == other_words


def test_an_infinite_value_is_still_refused(data):
    with pytest.raises(FRTError, match="'y8' is infinite in 1 row"):
        run(data.assign(y8=data.y8.mask(data.index == 5, np.inf)))


def test_the_result_does_not_share_the_users_memory(data):
    values = data.to_numpy(float, copy=True)
    result, _ = run(pd.DataFrame(values, columns=data.columns, copy=False))
    before = result.conf_int()
    values[:] = 0
    pd.testing.assert_frame_equal(result.conf_int(), before)


@pytest.mark.parametrize("rounded", [False, True])
def test_westfall_young_ranks_all_that_matters(data, rounded, monkeypatch):
    data = data.assign(y0=data.y0 + data.w, y1=data.y0 + 0.7 * data.w)
    result = frt(
        "starts_with('y') ~ w",
        data.round() if rounded else data,
        n_resamples=999,
        rng=0,
    )
    short, whole = result.adjusted_pvalues(), multiplicity._own_pvalues
    monkeypatch.setattr(multiplicity, "_own_pvalues", lambda *own: whole(*own[:3], 1.0))
    pd.testing.assert_series_equal(short, result.adjusted_pvalues())

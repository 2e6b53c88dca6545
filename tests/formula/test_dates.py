"""Dates are instants, whatever their zone, and the caller's own dates can meet them."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, Panel, frt

DAYS = pd.date_range("2024-07-01", periods=8, tz="America/New_York")
pytestmark = pytest.mark.filterwarnings("ignore::frtformula.AssignmentWarning")


@pytest.fixture
def panel():
    data = pd.DataFrame({"unit": np.arange(160) // 8, "t": np.tile(DAYS, 20)})
    data["g"] = DAYS.insert(8, pd.NaT)[np.array([3, 5, 8, 8])[data.unit % 4]]
    data["w"] = 1 * (data.t >= data.g)
    return data.assign(y=data.w + np.random.default_rng(0).normal(size=160))


def estimate(result):
    return result.tidy()["estimate"][0]


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", "Europe/London", None])
def test_a_date_of_adoption_on_another_clock(panel, zone):
    panel["g"] = panel.g.dt.tz_convert(zone) if zone else panel.g.dt.tz_localize(None)
    by_dates, by_column = (
        frt(f"y ~ {term}", panel, assignment=Panel("unit", "t"), n_resamples=9)
        for term in ("I(t >= g)", "w")
    )
    assert estimate(by_dates) == pytest.approx(estimate(by_column))


@pytest.mark.parametrize(
    "term", ["t >= start", "t - start >= 0 * week", "t.isin(later)", "t > start - hour"]
)
@pytest.mark.parametrize(
    "start",
    [
        DAYS[3].tz_convert("UTC"),
        pd.Timestamp("2024-07-04"),
        datetime.date(2024, 7, 4),
        np.datetime64("2024-07-04"),
    ],
    ids=repr,
)
def test_the_callers_dates_and_durations(panel, term, start):
    later, week, hour = [*DAYS[3:]], pd.Timedelta(days=7), datetime.timedelta(hours=1)  # noqa: F841
    means = panel.y.groupby(panel.t >= DAYS[3]).mean()
    result = frt(f"y ~ I({term})", panel, n_resamples=9)
    assert estimate(result) == pytest.approx(means[True] - means[False])


def test_dask_keeps_a_cluster_whole_when_files_store_its_date_differently(tmp_path):
    rng = np.random.default_rng(0)
    day = rng.integers(0, 30, 600)
    data = pd.DataFrame({"day": pd.to_datetime(19_723 + day, unit="D"), "w": day % 2})
    data["y"] = rng.normal(size=30)[day] + rng.normal(size=600)
    for k, unit in enumerate(["ns", "us", "ms"]):
        data[k::3].astype({"day": f"M8[{unit}]"}).to_parquet(tmp_path / f"{k}.parquet")
    in_files, in_memory = (
        frt("y ~ w", rows, assignment=Complete(clusters="day"), n_resamples=9).tidy()
        for rows in (dd.read_parquet(tmp_path), data)
    )
    assert in_files["std_error"][0] == pytest.approx(in_memory["std_error"][0])

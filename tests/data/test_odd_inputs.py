"""Odd inputs run, or are refused for their real cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from frtformula import FRTError, frt
from frtformula.linear import memory

Y, W = np.sin(np.arange(60)), np.arange(60) % 2


def test_unused_columns_of_bytes_and_wide_integers():
    table = pl.DataFrame({"y": Y, "w": W, "blob": [b"\xff", b"a", b"b"] * 20})
    table = table.with_columns(id=(pl.arange(0, 60) % 7).cast(pl.Int128))
    expected = frt("y ~ w", {"y": Y, "w": W}, rng=0).pvalue
    arrays = {"y": Y, "w": W, "blob": [bytearray(b"a")] * 60}
    assert (
        frt("y ~ w", table, rng=0).pvalue
        == frt("y ~ w", arrays, rng=0).pvalue
        == expected
    )
    assert frt("y ~ w | C(id)", table, rng=0).nobs == 60


def test_statas_missing_values_are_missing():
    file = io.BytesIO()
    pd.DataFrame({"y": np.where(Y > 0.9, np.nan, Y), "w": W}).to_stata(file)
    plain, objects = (
        frt(
            "y ~ w",
            pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=k),
            rng=0,
        )
        for k in (False, True)
    )
    assert (objects.nobs, objects.pvalue) == ((Y <= 0.9).sum(), plain.pvalue)


def test_a_seed_sequence_repeats_a_result():
    seeds = [
        frt("y ~ w", {"y": Y, "w": W}, rng=np.random.SeedSequence(k)).seed
        for k in (1, 1, 2)
    ]
    assert seeds[0] == seeds[1] != seeds[2]


def test_an_average_over_a_conjoints_profiles_is_refused_at_once():
    rng = np.random.default_rng(0)
    data = {f"a{k}": rng.choice(["low", "high"], 5000) for k in range(9)}
    with pytest.raises(FRTError, match=r"form 512.*effects\(\)"):
        frt(f"y ~ {' + '.join(data)}", data | {"y": rng.random(5000)}, estimand="ATE")


def test_differences_without_data():
    with pytest.raises(FRTError, match="The data have no column"):
        frt("Y ~ 1", {})


def test_an_outcome_that_one_arm_lacks():
    data = {"y": Y, "z": np.where(W, Y, np.nan), "w": W}
    with pytest.raises(FRTError, match="'z' is observed in only one arm of w"):
        frt("y + z ~ w", data, missing="per-outcome")


def test_many_arms_are_not_told_to_merge(monkeypatch):
    data = {"arm": [f"a{k % 200}" for k in range(2000)], "y": np.sin(range(2000))}
    with pytest.raises(FRTError, match=r"Use Complete\(\) if they were randomized"):
        frt("y ~ arm | x", data | {"x": np.cos(range(2000))})
    monkeypatch.setattr(memory, "usable_memory", lambda: 10**7)
    with pytest.raises(FRTError, match="Test a few arms at a time"):
        frt("y ~ arm", data)

"""The manual's example of a new design works as a built-in one does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frtformula as ff


@pytest.mark.parametrize("clusters", [None, "week"])
@pytest.mark.parametrize("arms", [[0, 1], list("abc")])
def test_it_equals_its_rotations_given_as_an_array(arms, clusters):
    manual = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text("utf-8")
    code = re.search(r"```python\n([^`]*class Rotated.*?)```", manual, re.S)[1]
    exec(code, names := {"__name__": __name__})
    rng = np.random.default_rng(0)
    w = np.repeat(rng.permutation(arms * 4), 2)
    data = pd.DataFrame(
        {"w": w, "y": rng.normal(size=len(w)), "week": np.arange(len(w)) // 2}
    )
    rotations = [np.roll(w, k) for k in range(0, len(w), 2 if clusters else 1)]
    ours, listed = (
        ff.frt(
            "y ~ w", data, assignment=design, clusters=clusters, n_resamples=999, rng=0
        )
        for design in (names["Rotated"](), ff.Custom(rotations))
    )
    assert {*ours.null_distribution.y.round(8)} == {
        *listed.null_distribution.y.round(8)
    }

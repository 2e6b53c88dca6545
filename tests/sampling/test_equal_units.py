"""Counts of equal units follow the design, and give what the units' own bits give."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from frtformula import Bernoulli, Complete
from frtformula.kernels.workspace import Workspace
from frtformula.sampling.batch import Batch
from frtformula.sampling.bits import unpacked
from frtformula.sampling.equal_units import (
    BernoulliCells,
    CellBits,
    Cells,
    FixedCountCells,
    hypergeometric,
)
from tests.helpers import arrangements, quiet


def arms_of(bits, size, first=0):
    planes = bits.planes(Batch(5, first, size // 16, Workspace()))
    return np.tensordot(np.arange(1, bits.arms), unpacked(planes, bits.units), 1)


@pytest.mark.parametrize("scale", [1, 10**4, 10**10])
@pytest.mark.parametrize("blocks", [1, 2])
def test_counts_are_hypergeometric(scale, blocks):
    sizes, size = np.array([3, 5, 12, 7, 0, 2]) * scale, 20_000
    wanted, bounds = np.array([6, 8]) * scale, np.array([0, 3, 6])
    wanted, bounds, sizes = wanted[:blocks], bounds[: blocks + 1], sizes[: 3 * blocks]
    drawn = hypergeometric(
        np.random.default_rng(0), sizes[:, None].repeat(size, 1), bounds, wanted
    )
    assert (np.add.reduceat(drawn, bounds[:-1]) == wanted[:, None]).all()
    for cell, total, n in [(0, 20, 6), (2, 20, 6), (5, 9, 8)][: blocks + 1]:
        share, n, total = sizes[cell] / total / scale, n * scale, float(total * scale)
        if scale == 1:
            values, counts = np.unique(drawn[cell], return_counts=True)
            law = stats.hypergeom.pmf(values, total, sizes[cell], n)
            assert stats.chisquare(counts, size * law / law.sum()).pvalue > 1e-3
        else:
            sd = np.sqrt(n * share * (1 - share) * (total - n) / (total - 1))
            z = (drawn[cell] - n * share + np.linspace(-0.5, 0.5, size)) / sd
            assert stats.kstest(z, "norm").pvalue > 1e-3


def test_cells_and_loose_units_give_every_arrangement_the_same_probability():
    w, block = np.array([0, 0, 1, 2, 2, 0, 1, 1]), [0] * 5 + [1] * 3
    cells = Cells(np.array([0, -1, 0, 1, 1, -1, 2, 2]))
    bits = FixedCountCells(cells, np.array([0, 5, 8]), np.array([[1, 2], [2, 0]]))
    seen, counts = np.unique(
        arms_of(bits, 32_000) @ 3 ** np.arange(8), return_counts=True
    )
    np.testing.assert_array_equal(
        seen, np.sort(arrangements(w, block) @ 3 ** np.arange(8))
    )
    assert stats.chisquare(counts).pvalue > 1e-3
    np.testing.assert_array_equal(
        arms_of(bits, 2048)[1008:1040], arms_of(bits, 32, 1008)
    )


def test_cells_of_coins_are_independent_coins():
    p = np.array([0.3, 0.9, 0.3, 0.5, 0.3])
    drawn = arms_of(BernoulliCells(Cells(np.array([0, -1, 0, -1, 0])), p), 32_000)
    every = np.arange(32)[:, None] >> np.arange(5) & 1
    law = np.where(every, p, 1 - p).prod(axis=1)
    counts = np.bincount(drawn @ 2 ** np.arange(5), minlength=32)
    assert stats.chisquare(counts, 32_000 * law).pvalue > 1e-3


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 50_000
    bought = rng.random(n) < 0.1
    return pd.DataFrame(
        {
            "y": bought * 1,
            "revenue": bought * rng.lognormal(size=n),
            "w": rng.integers(0, 2, n),
            "arm": rng.choice([*"abc"], n),
            "site": rng.integers(0, 2, n),
        }
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w", {}),
        ("y + revenue ~ arm", {"assignment": Complete("site")}),
        ("revenue ~ w", {"assignment": Bernoulli(0.5), "statistic": "robust"}),
        ("revenue ~ w", {"assignment": Complete("site"), "estimand": "ATE"}),
        ("y ~ relevel(arm, 'c')", {"estimand": "ATT"}),
        ("y ~ w | site", {"estimand": "ATE"}),
        ("y ~ w + w:site | site", {"assignment": Complete()}),
    ],
)
def test_counts_give_the_sums_of_the_units_themselves(
    data, formula, options, monkeypatch
):
    fast = quiet(formula, data, n_resamples=100, rng=0, **options)
    assert isinstance(fast._study.mechanism.sampler.bits, CellBits)
    monkeypatch.setattr(Cells, "split", lambda *_: None)
    slow = quiet(formula, data, n_resamples=100, rng=0, **options)
    np.testing.assert_allclose(
        fast.null_distribution, slow.null_distribution, atol=1e-7
    )
    pd.testing.assert_frame_equal(fast.tidy(), slow.tidy())


def test_a_binary_outcome_has_fishers_exact_pvalue_with_its_ties(data):
    result = quiet("y ~ w", data, alternative="greater", n_resamples=200_000, rng=0)
    table, tally = pd.crosstab(data.w, data.y), result._count.tally
    exact = stats.fisher_exact(table, "greater").pvalue
    assert result.pvalue == pytest.approx(exact, abs=4 * tally.mc_errors[0])
    tie = stats.hypergeom.pmf(table.loc[1, 1], len(data), data.y.sum(), data.w.sum())
    assert (tally.extreme - tally.beyond)[0] == pytest.approx(200_000 * tie, rel=0.15)


def test_a_column_that_varies_within_cells_is_not_counted():
    cells = Cells(np.array([0, 0, -1, 1, 1]))
    by_cell, loose, _ = cells.split(np.array([[2.0, 2, 7, 3, 3]]), 0)
    assert by_cell.tolist() == [[2, 3]] and loose.tolist() == [[7]]
    assert cells.split(np.array([[2.0, 2, 7, 3, 3.001]]), 0) is None


def test_any_workers_give_one_result(data):
    one, two = (quiet("revenue ~ arm", data, rng=0, workers=own) for own in (1, 2))
    pd.testing.assert_frame_equal(
        one.null_distribution, two.null_distribution, check_exact=True
    )

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import R_CASES, margin


class TestRosenbaum:
    def test_matched_sets_against_brute_force(self):
        y = np.random.default_rng(0).normal(size=(4, 4)) + [1.5, 0, 0, 0]
        w = np.array([[1, 0, 0, 0]] * 3 + [[1, 1, 0, 0]])
        data = {"y": y.ravel(), "w": w.ravel(), "s": np.repeat(range(4), 4)}
        result = frt("y ~ w", data, assignment=ff.Complete("s"), alternative="greater")
        worst = 0
        for tops in itertools.product([1, 2, 3], repeat=4):
            sums, masses = np.zeros(1), np.ones(1)
            for row, m, top in zip(-np.sort(-y), w.sum(axis=1), tops, strict=True):
                chosen = np.array(list(itertools.combinations(range(4), m)))
                odds = 2.0 ** (chosen < top).sum(axis=1)
                sums, masses = (
                    np.add.outer(sums, row[chosen].sum(axis=1)).ravel(),
                    np.outer(masses, odds / odds.sum()).ravel(),
                )
            worst = max(worst, masses @ (sums >= (y * w).sum() - 1e-9))
        assert result.rosenbaum(1).item() == pytest.approx(result.pvalue)
        assert result.rosenbaum(2).item() == pytest.approx(worst, rel=1e-9)

    def test_many_pairs_against_a_simulated_worst_case(self):
        rng = np.random.default_rng(0)
        gaps = rng.normal(0.4, 1, 200)
        data = {
            "y": [*gaps, *np.zeros(200)],
            "w": [1] * 200 + [0] * 200,
            "s": [*range(200)] * 2,
        }
        result = frt("y ~ w", data, assignment=ff.Complete("s"), rng=0)
        signs = np.where(rng.random((50_000, 200)) < 2 / 3, 1, -1)
        want = np.mean(signs @ np.abs(gaps) >= gaps.sum())
        assert 0.01 < want < 0.4
        assert result.rosenbaum(2).item() / 2 == pytest.approx(
            want, abs=margin(want, 50_000)
        )

    def test_far_in_the_tail_a_wider_law_is_worse_than_a_higher_one(self):
        # Favouring the top two has the higher mean, and favouring one the wider law.
        scores, sets, gamma = np.array([3.0, 2.1, 0.0]), 400, 2.0
        chosen = np.repeat([0, 1, 2], [235, 115, 50])
        data = {
            "y": np.tile(scores, sets),
            "w": np.eye(3)[chosen].ravel(),
            "s": np.repeat(range(sets), 3),
        }
        result = frt("y ~ w", data, assignment=ff.Complete("s"), alternative="greater")
        tails = []
        for odds in ([gamma, 1, 1], [gamma, gamma, 1]):
            one = np.bincount((10 * scores).round().astype(int), odds) / sum(odds)
            law = functools.reduce(np.convolve, [one] * sets)
            tails.append(law[round(10 * scores[chosen].sum()) :].sum())
        assert tails[0] > 1.3 * tails[1]
        assert result.rosenbaum(gamma).item() == pytest.approx(tails[0], rel=1e-6)

    def test_refusals(self, study):
        with pytest.raises(FRTError, match="matched sets"):
            frt("y ~ binary", study).rosenbaum(2)
        with pytest.raises(FRTError, match="gamma="):
            frt("y ~ binary", study, assignment=ff.Complete("site")).rosenbaum(0.5)


def pairs(gaps, **options):
    n = len(gaps)
    data = {"y": [*gaps, *np.zeros(n)], "w": [1] * n + [0] * n, "s": [*range(n)] * 2}
    return frt("y ~ w", data, assignment=ff.Complete("s"), n_resamples=9, **options)


@pytest.mark.parametrize(
    ("up", "down", "count"),
    [(5, 0, 40), (5, 0, 41), (5, 0, 900), (90, 30, 500), (40_000, 19_500, 60_000)],
)
@pytest.mark.parametrize("gamma", [1, 2])
def test_a_binary_outcome_gives_mcnemars_bound(up, down, count, gamma):
    result = pairs([1] * up + [-1] * down + [0] * (count - up - down))
    want = 2 * stats.binom.sf(up - 1, up + down, gamma / (1 + gamma))
    assert result.rosenbaum(gamma).item() == pytest.approx(want, rel=1e-4, abs=1e-299)


@pytest.mark.parametrize("shift", [0.3, 1.0, 3.0])
@pytest.mark.parametrize("work", [2e9, 0])
def test_long_tails_against_listing(monkeypatch, shift, work):
    gaps = np.random.default_rng(0).standard_t(5, 40) + shift
    result = pairs(gaps, alternative="greater")
    want = result.rosenbaum(3).item()
    monkeypatch.setattr("frtformula.sensitivity.rosenbaum._EXACT_PAIRS", 1)
    if not work:  # Too little for any convolution.
        monkeypatch.setattr("frtformula.sensitivity.rosenbaum._WORK", 1e4)
    assert result.rosenbaum(3).item() == pytest.approx(want, rel=0.01 if work else 0.3)


def test_the_welders_do_not_jump_at_41_pairs():
    case = R_CASES["erpcp_huber"]["data"]
    gaps = np.subtract(*np.reshape(case["y"], (2, -1)))
    bounds = [
        pairs([*gaps, *[1e-4, -1e-4][:k]], alternative="greater").rosenbaum(3).item()
        for k in (0, 2)
    ]
    assert bounds[1] == pytest.approx(bounds[0], rel=0.01)


def test_large_strata_with_rare_events():
    w, y = np.tile(np.arange(60) % 2, 2), np.zeros(120)
    y[[1, 3, 5, 7, 61, 63, 65, 60]] = 1
    data = {"y": y, "w": w, "s": np.arange(120) // 60}
    result = frt("y ~ w", data, assignment=ff.Complete("s"), alternative="greater")
    one = stats.nchypergeom_fisher(60, 4, 30, 2).pmf(range(5))
    assert result.rosenbaum(2).item() == pytest.approx(np.convolve(one, one)[7:].sum())


def test_a_list_of_gammas_gives_a_row_for_each():
    result = pairs(np.arange(-2.0, 9))
    table = result.rosenbaum([1, 2, 3])
    assert [*table.index] == [1, 2, 3]
    assert [*table["y"]] == [result.rosenbaum(gamma).item() for gamma in (1, 2, 3)]
    for bad in [], [2, 0.5], ["2"]:
        with pytest.raises(FRTError, match="gamma="):
            result.rosenbaum(bad)

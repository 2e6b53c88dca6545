import functools
import itertools

import numpy as np
import pytest

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import margin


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
        scores, sets, gamma = np.array([3.0, 1.9, 0.0]), 400, 2.0
        chosen = np.repeat([0, 1, 2], [230, 100, 70])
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
        assert result.rosenbaum(gamma).item() >= 0.99 * tails[0]

    def test_refusals(self, study):
        with pytest.raises(FRTError, match="matched sets"):
            frt("y ~ binary", study).rosenbaum(2)
        with pytest.raises(FRTError, match="gamma="):
            frt("y ~ binary", study, assignment=ff.Complete("site")).rosenbaum(0.5)

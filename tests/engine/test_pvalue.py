import itertools

import numpy as np
import pytest

import frtformula as ff
from frtformula import frt
from tests.helpers import arrangements, quiet


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
def test_the_randomized_rule_has_size_alpha(alpha):
    y = [1, 1, 2, 3, 3, 3, 8]
    probabilities = [
        frt("y ~ w", {"y": y, "w": w}).decision(alpha).item()
        for w in arrangements([0, 0, 0, 0, 1, 1, 1])
    ]
    assert np.mean(probabilities) == pytest.approx(alpha, abs=1e-12)
    every = np.array(list(itertools.product([0, 1], repeat=5)))[1:-1]
    weights = np.where(every, 0.3, 0.7).prod(axis=1)
    probabilities = [
        quiet("y ~ w", {"y": y[1:6], "w": w}, assignment=ff.Bernoulli(0.3))
        .decision(alpha)
        .item()
        for w in every
    ]
    assert np.average(probabilities, weights=weights) == pytest.approx(alpha, abs=1e-12)

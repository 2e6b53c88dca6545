import numpy as np
import pytest

from tests.sequential import assert_rate


@pytest.mark.parametrize(("rate", "low", "high"), [(0.05, 0.99, 1), (0.10, 0, 0.035)])
def test_it_tells_five_percent_from_ten(rate, low, high):
    rng, passed = np.random.default_rng(0), []
    for _ in range(1000):
        try:
            assert_rate(lambda _: rng.random() < rate)
            passed.append(True)
        except AssertionError:
            passed.append(False)
    assert low <= np.mean(passed) <= high

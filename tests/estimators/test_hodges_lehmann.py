import numpy as np
import pytest
from scipy import stats

from frtformula import frt

TAILS = {
    "normal": lambda e: e,
    "an outlier": lambda e: np.append(1e9, e[1:]),
    "log-normal": lambda e: np.exp(4 * e),
}


@pytest.mark.filterwarnings("ignore::frtformula.FRTWarning")
@pytest.mark.parametrize("n", [300, 5000])
@pytest.mark.parametrize("tails", TAILS)
def test_it_is_the_median_of_the_differences_with_lehmanns_error(tails, n):
    w = np.arange(n) % 2
    y = TAILS[tails](np.random.default_rng(0).normal(size=n)) + 0.3 * w
    result = frt("y ~ w", {"y": y, "w": w}, statistic="rank", n_resamples=99, rng=0)
    row = result.effects().iloc[0]
    differences = y[w == 1, None] - y[w == 0]
    reach = stats.norm.ppf(0.975) * np.sqrt((n + 1) / 12) / (n / 2)
    low, middle, high = np.quantile(differences, [0.5 - reach, 0.5, 0.5 + reach])
    assert row.estimate == pytest.approx(middle, abs=1e-4 * (high - low))
    assert row.std_error == pytest.approx((high - low) / 3.92, rel=0.01)

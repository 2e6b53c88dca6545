"""An outcome's answer depends neither on the other outcomes nor on a covariate's units."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests import studies
from tests.helpers import quiet, words_of
from tests.sequential import assert_rate

RIGHT = "~ w | x1 + x2 + x3"
NAMES = ["y", "y2", "plain", "twice"]


@pytest.fixture(scope="module")
def fitted():
    """Give the outcomes tested together, and each alone. `twice` chooses as `y2` does."""
    rng = np.random.default_rng(9)
    data = studies.unrelated_outcome(rng)
    data = data.assign(plain=data.x1 + rng.normal(size=300), twice=2 * data.y2)
    together, *alone = (
        quiet(f"{left} {RIGHT}", data, n_resamples=299, rng=1)
        for left in [" + ".join(NAMES), *NAMES]
    )
    assert 1 < len(together._groups) < len(NAMES)
    return together, alone


@pytest.mark.parametrize(
    "method",
    [
        lambda r: r.tidy(),
        lambda r: r.null_distribution.T,
        lambda r: r.conf_int(),
        lambda r: r.decision(),
        lambda r: r.power([0.3]).T,
        lambda r: r.tail_pvalues(),
        lambda r: r.sensitivity(n_resamples=300).tidy(),
        lambda r: r.sensitivity(n_resamples=300).benchmarks(),
        lambda r: r.sensitivity(n_resamples=300).conf_int(0.1),
    ],
)
def test_each_outcome_gets_the_answer_that_it_gets_alone(fitted, method):
    together, alone = fitted
    got = pd.DataFrame(method(together)).reset_index(drop=True)
    want = pd.DataFrame(pd.concat(map(method, alone))).reset_index(drop=True)
    pd.testing.assert_frame_equal(got, want, rtol=1e-6)


def test_the_summary_says_what_each_outcome_chose_and_survives_pickling(fitted):
    together = pickle.loads(pickle.dumps(fitted[0]))
    words = words_of(together)
    assert "Each outcome chose its own terms" in words
    assert "Added for 'y2', 'twice': " in words
    assert "Balance under the model for" in words_of(together.check())
    assert (together.adjusted_pvalues() >= together.pvalues).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("outcome", ["y", "y2"])
def test_a_covariates_units_change_nothing(outcome, seed):
    data = studies.unrelated_outcome(np.random.default_rng(seed))
    other = data.assign(
        x1=1e4 * data.x1 + 300, x2=data.x2 / 2.54e3, x3=1.8 * data.x3 + 32
    )
    a, b = (
        quiet(f"{outcome} {RIGHT}", d, n_resamples=199, rng=1).tidy()
        for d in (data, other)
    )
    assert b.estimate[0] == pytest.approx(a.estimate[0], abs=0.02 * a.std_error[0])
    assert b.pvalue[0] == pytest.approx(a.pvalue[0], abs=0.011)


@pytest.mark.parametrize(
    "rule",
    [
        lambda a, b: 3.0 * (a > 0) * (b > 0),
        lambda a, b: 1.5 * ((a > 0) ^ (b > 0)),
        lambda a, b: 2.0 * (a < 0.5) * (b > -0.3),
    ],
)
@pytest.mark.simulation
def test_a_confounder_that_is_a_product_of_steps_is_found(rule):
    def rejects(seed):
        a, b, e, f = np.random.default_rng(seed).normal(size=(4, 1000))
        data = {"a": a, "b": b, "w": rule(a, b) + e, "y": rule(a, b) + f}
        return quiet("y ~ w | a + b", data, n_resamples=39, rng=seed).pvalue <= 0.05

    assert_rate(rejects)  # Without the product, 85% to 100% are rejected.

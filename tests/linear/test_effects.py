"""Absorbing any number of factors gives what their dummies give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import frtformula as ff
from tests.helpers import observational, quiet


@pytest.fixture
def data():
    rng, frame = np.random.default_rng(0), observational(500, 0)
    a = rng.integers(0, 30, 500)
    # b falls into two sets that no level of a connects, and d is nested in a.
    b, c = 2 * rng.integers(0, 8, 500) + a % 2, rng.integers(0, 14, 500)
    frame = frame.assign(a=a, b=b, c=c, d=a // 2, pop=rng.uniform(0.2, 3, 500))
    return frame.assign(y=frame.y + np.sin(b), given=np.sin(a * 3.0), late=frame.x1 > 0)


def both_ways(monkeypatch, run):
    written = run()
    monkeypatch.setattr("frtformula.linear.covariates._CHEAP", 0)
    absorbed = run()
    assert len(absorbed._evaluator.setting.fit.whole.x.names) < len(
        written._evaluator.setting.fit.whole.x.names
    )
    return absorbed, written


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ dose | C(b) + x1 + C(a) + C(c) + C(d)", {"assignment": ff.Gaussian()}),
        ("y ~ binary | C(a) + C(b) + x1", {"assignment": ff.Logit()}),
        ("y ~ dose | C(a) + C(b)", {"assignment": ff.Gaussian(posterior=True)}),
        (
            "y + y2 ~ arm | C(a) + C(b)",
            {"assignment": ff.Complete("c"), "statistic": "robust"},
        ),
        (
            "y ~ dose | C(a) + C(b)",
            {"assignment": ff.Complete(), "statistic": "robust", "weights": "pop"},
        ),
        ("y ~ dose | C(a):C(late) + C(b) + x2", {"assignment": ff.Complete()}),
        ("y ~ dose | C(c) * late + C(arm):C(b)", {"assignment": ff.Complete()}),
        (
            "y ~ given | C(b) + C(c)",
            {"assignment": ff.Complete(clusters="a"), "weights": "pop"},
        ),
        ("y ~ dose:x1 | dose + x1 + C(a) + C(b)", {"assignment": ff.Complete()}),
        (
            "y ~ dose | C(b) + x1 + C(a)",
            {
                "assignment": ff.Complete(),
                "statistic": lambda y, w, x: abs((y * (w - w.mean())) @ x[:, 3]),
            },
        ),
    ],
)
def test_absorbed_factors_equal_their_dummies(data, monkeypatch, formula, options):
    formula = formula.replace("* late", "* C(late)")
    got, want = both_ways(
        monkeypatch, lambda: quiet(formula, data, n_resamples=150, rng=0, **options)
    )
    pd.testing.assert_frame_equal(got.tidy(), want.tidy(), rtol=1e-6)
    if not getattr(options["assignment"], "posterior", False):
        np.testing.assert_allclose(
            got.null_distribution, want.null_distribution, rtol=1e-5, atol=1e-6
        )


def test_the_rest_of_a_result(data, monkeypatch):
    results = both_ways(
        monkeypatch,
        lambda: quiet(
            "y ~ dose | x1 + C(a) + C(b)", data, assignment=ff.Gaussian(), rng=0
        ),
    )
    want = smf.ols("dose ~ x1 + C(a) + C(b)", data).fit()
    assert f"{want.bse['x1']:.4g}" in str(results[0].assignment.summary())
    np.testing.assert_allclose(*(result.conf_int() for result in results))
    marks = [
        r.sensitivity(n_resamples=200).benchmarks().set_index("covariate").zeta
        for r in results
    ]
    np.testing.assert_allclose(marks[0].sort_index(), marks[1].sort_index(), atol=2e-3)

import numpy as np
import pandas as pd
import pytest

import frtformula as ff
from frtformula.sensitivity.benchmarks import fixed_effects
from tests.helpers import quiet


@pytest.fixture(scope="module")
def data():
    x, a, b, c = np.random.default_rng(0).normal(size=(4, 400))
    g = np.arange(400) % 40
    table = {"x": x, "w": x + a, "y": x + 0.4 * a + b + g / 10, "z": c, "g": g}
    return pd.DataFrame(table | {"on": (x + a > 0) * 1, "took": a + c})


def test_a_gaussian_treatment_has_the_interval_of_a_shifted_correlation(data):
    result = quiet(
        "y ~ w | x", data, assignment=ff.Gaussian(), statistic="coefficient", rng=0
    )
    y, w = (data[v] - np.polyval(np.polyfit(data.x, data[v], 1), data.x) for v in "yw")
    # The same tilt, written out: the end is where 5% of such draws are as extreme.
    noise = np.random.default_rng(1).normal(size=(20_000, 400))
    basis = np.linalg.qr(np.column_stack([np.ones(400), data.x]))[0]
    for end in result.sensitivity(n_resamples=1000).conf_int(0.3).iloc[0]:
        r = (y - end * w).to_numpy()
        draws = 0.3 * r / r.std(ddof=2) + np.sqrt(0.91) * noise
        draws -= draws @ basis @ basis.T
        slopes = draws @ r / (draws**2).sum(axis=1) / w.std(ddof=2)
        assert np.mean(np.abs(slopes) >= abs(w @ r / (w @ w))) == pytest.approx(
            0.05, abs=0.012
        )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y + z ~ w | x", {}),
        (
            "y ~ on | x",
            {
                "assignment": ff.Probit(),
                "statistic": "robust",
                "alternative": "greater",
            },
        ),
        ("y ~ w | x", {"assignment": ff.Gaussian(), "received": "took", "null": 0.05}),
    ],
)
def test_it_starts_at_the_tests_interval_and_meets_the_null_at_the_tipping_point(
    data, formula, options
):
    result = quiet(formula, data, n_resamples=1999, rng=0, **options)
    sens, null = result.sensitivity(n_resamples=30_000), options.get("null", 0)
    pd.testing.assert_frame_equal(sens.conf_int(0), result.conf_int(), rtol=1e-9)
    tipping = sens.tipping_points["y"]
    assert tipping > 0.05
    weaker, stronger = (
        sens.conf_int(z).loc["y"] for z in (tipping - 0.02, -tipping - 0.02)
    )
    assert stronger.lower < null < weaker.lower
    assert stronger.upper >= weaker.upper >= result.conf_int().upper["y"]


def test_strong_confounding_warns_and_fixed_effects_are_no_headline(data):
    result = quiet(
        "y ~ w | x + C(g)", data, assignment=ff.Gaussian(), n_resamples=199, rng=0
    )
    sens = result.sensitivity(n_resamples=2000)
    with pytest.warns(ff.FRTWarning, match="too narrow"):
        sens.conf_int(0.7)
    assert "C(g)" in sens.benchmarks().covariate.tolist()
    assert fixed_effects(result._evaluator.setting.all_covariates) == ["C(g)"]
    labels = [text.get_text() for text in sens.plot().get_legend().get_texts()]
    assert [label.split()[3] for label in labels if "As strong" in label] == ["x"]

import numpy as np
import pandas as pd
import pytest

import frtformula as ff
from frtformula import AssignmentWarning, frt
from tests.helpers import observational, quiet, run_call, words_of
from tests.sequential import assert_rate


def scenario(name, seed, n=300):
    rng = np.random.default_rng(seed)
    x1, x2, x3, a, b, c = rng.normal(size=(6, n))
    w, y = {
        "curve": (0.3 * x1**2 + a, 0.3 * x1**2 + b),
        "binary curve": (0.5 * x1**2 - 0.5 + a > 0, 0.5 * x1**2 + b),
        "wiggle": (np.sin(4 * x1) + a, np.sin(4 * x1) + b),
        "step": ((x1 > 0.5) + a, (x1 > 0.5) + b),
        "linear": (x1 + a, x1 + b),
        "interaction": (0.5 * x1 * x2 + a, 0.5 * x1 * x2 + b),
        "heteroskedastic": (x1 + np.exp(x2 / 2) * a, x1 + np.exp(x2 / 2) * b),
        "amounts": ((x1 + c > 0) * rng.exponential(size=n), x1 + b),
        "counts": (rng.poisson(5 * rng.gamma(1, 1, n)), x1 + b),
        "slight curve": (0.05 * x1**2 + a, 0.003 * x1**2 + b),
    }[name]
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "w": w, "y": y})


def run(call, data, seed=0):
    return run_call(call, data, seed, n_resamples=99)


AS_TYPED = "frt('y ~ w | x1 + x2 + x3', data, adapt=False{})"


@pytest.mark.parametrize(
    ("name", "options", "cure"),
    [
        ("curve", "", "x3 + I(x1**2)"),
        ("curve", ", assignment='w ~ x1'", "assignment='w ~ x1 + I(x1**2)"),
        ("curve", ", assignment=Gaussian(learner='forest')", "I(x1**2)"),
        ("curve", ", statistic=Residual()", "statistic='robust'"),
        ("binary curve", "", "I(x1**2)"),
        ("wiggle", ", assignment=Gaussian()", "bs(x1, knots="),
        ("interaction", "", "+ x1:x2"),
        ("heteroskedastic", "", "statistic='robust'"),
        ("heteroskedastic", ", alternative='less', null=0.1", "scale='~ x2'"),
        ("amounts", ", assignment=TwoPart()", "TwoPart(errors='empirical')"),
        ("counts", ", assignment=Poisson()", "NegativeBinomial()"),
    ],
)
def test_one_warning_with_a_cure_that_runs(name, options, cure):
    data = scenario(name, 1, n=600)
    result, (message,) = run(AS_TYPED.format(options), data)
    assert cure in message
    assert result.check().tidy()["flagged"].any()
    printed = str(result.summary())
    pasted = printed[printed.index("frt(") : printed.index("Sharp null")]
    for call in (message.splitlines()[-1], pasted):
        assert run(call, data)[1] == []


@pytest.mark.parametrize("name", ["curve", "heteroskedastic"])
@pytest.mark.simulation
def test_false_rejections_come_with_a_warning_and_the_cure_works(name):
    def rejects_in_silence_or_when_cured(seed):
        data = scenario(name, seed)
        result, messages = run(AS_TYPED.format(""), data, seed)
        cured = run(messages[0].splitlines()[-1], data, seed)[0] if messages else result
        return result.pvalue <= 0.05 and not messages, cured.pvalue <= 0.05

    assert_rate(rejects_in_silence_or_when_cured, 0.05, 0.05)


@pytest.mark.parametrize("name", ["dose", "binary", "amount", "arm", "grade"])
@pytest.mark.simulation
def test_a_right_model_is_seldom_flagged(name):
    call = f"frt('I(y + exp(x1)) ~ {name} | x1 + x2', data)"
    assert_rate(lambda seed: bool(run(call, observational(300, seed), seed)[1]))


def test_a_misfit_that_cannot_matter_stays_quiet():
    result = frt(
        "y ~ w | x1 + x2 + x3",
        scenario("slight curve", 0, 200_000),
        n_resamples=19,
        rng=0,
    )
    assert not result.check().tidy()["flagged"].any()
    assert (
        frt(
            "y ~ w | x1 + x2 + x3",
            scenario("heteroskedastic", 0),
            statistic="robust",
            rng=0,
        )
        .check()
        .tidy()
        .pvalue[1]
        < 1e-6
    )


def test_a_shift_that_cannot_overturn_a_finding_gets_a_note():
    x, a, b = np.random.default_rng(0).normal(size=(3, 2000))
    data = pd.DataFrame({"x": x, "w": 0.1 * x**2 + a, "y": 0.1 * x**2 + b})
    with pytest.warns(AssignmentWarning):
        frt("y ~ w | x", data, adapt=False, n_resamples=9)
    strong = frt("I(y + w) ~ w | x", data, adapt=False, n_resamples=9)
    assert "could not overturn the finding" in words_of(strong)


def test_a_modelled_variance_passes():
    data = scenario("heteroskedastic", 0)
    with pytest.warns(AssignmentWarning):
        frt("y ~ w | x1 + x2 + x3", data, adapt=False, rng=0)
    assert (
        not frt(
            "y ~ w | x1 + x2 + x3", data, assignment=ff.Gaussian(scale="~ x2"), rng=0
        )
        .check()
        .tidy()
        .flagged.any()
    )


def test_clusters_and_absorbed_factors_are_checked():
    data = scenario("curve", 0, 600).assign(g=np.arange(600) % 30, c=np.arange(600))
    for formula, model, rows in [
        ("x1 + C(g)", None, data),
        ("x1", ff.Gaussian(clusters="c"), pd.concat([data] * 2)),
    ]:
        with pytest.warns(AssignmentWarning, match=r"I\(x1\*\*2"):
            frt(
                f"y ~ w | {formula}",
                rows,
                assignment=model,
                adapt=False,
                n_resamples=19,
                rng=0,
            )


def test_balance_shows_a_design_that_did_not_happen(study):
    table = (
        quiet("y ~ binary | x1 + y2", study, assignment=ff.Complete(), rng=0)
        .check()
        .tidy()
    )
    assert table.flagged.tolist() == [True, False, True]
    np.testing.assert_allclose(
        table["size"][:2], study[["x1", "y2"]].corrwith(study.binary)
    )

"""The summary gives the answer first, and its figures are those of the result's methods."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.linear_model import LinearRegression

import frtformula as ff
from tests.helpers import quiet, words_of

NUMBER = r"(-?[\d.]+(?:e-?\d+)?)"


@pytest.fixture(scope="module")
def data():
    rng, w = np.random.default_rng(0), np.arange(120) % 2
    y, z, x, u = rng.normal(size=(4, 120))
    took = w * (u > -1)
    columns = {"y": y + x + took, "z": z, "x": x, "w": w, "took": took, "dose": u + x}
    return pd.DataFrame(columns | {"arm": [*"abc"] * 40, "time": np.exp(y + w)})


def run(formula, data, **options):
    options = {"assignment": ff.Complete(), "n_resamples": 999, "rng": 0} | options
    return quiet(formula, data, **options)


def test_the_answer_comes_before_warnings_and_the_method(data):
    with pytest.warns(ff.FRTWarning):
        text = str(ff.frt("y ~ w + x", data, n_resamples=99, rng=0).summary())
    parts = "p-value", "joint randomization test", "Warning:", "Sharp null", "T_pos"
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert text[: places[0]].count("\n") <= 6
    assert "not a t statistic" in " ".join(text.split())


@pytest.mark.parametrize(
    ("formula", "options", "subject"),
    [
        ("y ~ w | x", {}, "effect of w on y"),
        ("y ~ w | x", {"statistic": "robust", "null": 0.5}, "effect of w on y"),
        ("y ~ w | x", {"estimand": "ATE"}, "average treatment effect of w on y"),
        ("y ~ w | x", {"estimand": "ATT", "assignment": None}, "among the treated,"),
        ("y ~ w", {"estimand": "LATE", "received": "took"}, "among the compliers,"),
        ("y ~ dose | x", {"assignment": None}, "one unit of dose on y"),
        ("y ~ w", {"statistic": "rank"}, "effect of w on y"),
        ("y ~ w | x", {"statistic": ff.Residual(LinearRegression())}, "w on y"),
        ("I(y - z) ~ 1", {"assignment": None}, "mean of I(y - z)"),
    ],
)
def test_the_sentence_has_the_results_own_figures(data, formula, options, subject):
    result = run(formula, data, **options)
    words, row = words_of(result), result.effects().iloc[0]
    found = re.search(
        rf"{re.escape(subject)} is {NUMBER} \(95% confidence interval(.*?) {NUMBER} to "
        rf"{NUMBER}; randomization p = {NUMBER}",
        words,
    )
    estimate, kind, *others = found.groups()
    np.testing.assert_allclose(
        [*map(float, (estimate, *others))],
        [row.estimate, *result.conf_int().iloc[0], result.pvalue],
        atol=6e-4,
    )
    assert ("constant effect" in kind) == ("estimand" not in options)


def test_ranks_show_the_median_of_the_differences(data):
    treated, control = (data.y[data.w == arm].to_numpy() for arm in (1, 0))
    report = run("y ~ w", data, statistic="rank").summary()._report
    shown = dict(zip(report.tables[0].header, report.tables[0].rows[0], strict=True))
    median = np.median(treated[:, None] - control)
    assert float(shown["estimate"]) == pytest.approx(median, abs=5e-4)
    assert abs(median - (treated.mean() - control.mean())) > 5e-3


def test_a_slow_interval_is_left_to_its_method(data):
    calls = []

    def statistic(y, w, x):
        calls.append(1)
        return abs(y @ (w - 0.5))

    result = run("y ~ w", data, statistic=statistic, n_resamples=99)
    before, words = len(calls), words_of(result)
    assert len(calls) == before
    assert "call conf_int()" in words
    assert "OLS coef" in words
    assert "95%" not in words


def test_several_arms_have_their_own_rows_and_a_joint_test(data):
    result = run("y ~ arm", data)
    rows = result.summary()._report.tables[0].rows
    assert [row[1] for row in rows] == ["arm[T.b]", "arm[T.c]", "joint test"]
    np.testing.assert_allclose(
        [float(row[-1]) for row in rows],
        [*result.effects().pvalue, result.pvalue],
        atol=1e-4,
    )


def test_a_censored_time_shows_its_hazard_ratio(data):
    result = run("Surv(time, z > -1) ~ w", data)
    shown = re.search(rf"hazard ratio of w for .*? is {NUMBER} ", words_of(result))[1]
    assert float(shown) == pytest.approx(result.tidy().hazard_ratio[0], rel=1e-3)


def test_an_unbounded_interval_is_explained_without_a_warning():
    result = ff.frt("y ~ w", {"y": [1, 2, 3, 5], "w": [0, 0, 1, 1]})
    assert "the 95% confidence set is unbounded; randomization p" in words_of(result)


def test_a_check_names_a_spline_by_its_variable(data):
    check = run("y ~ w | bs(x, knots=[-0.5, 0.5]) + z", data).check()
    assert "knots" not in str(check.summary()).split("Balance")[1]
    balance = check.tidy().query("check == 'balance'").set_index("covariate")["size"]
    assert balance.to_dict() == pytest.approx(
        data[["x", "z"]].corrwith(data.w).to_dict()
    )


def test_figures_keep_long_names_whole(data):
    name = "real_earnings_in_1978_in_thousands_of_dollars"
    result = run(f"{name} + z ~ w | x", data.rename(columns={"y": name}))
    sens = result.sensitivity(n_resamples=500)
    for plot in result.plot_conf_int, sens.plot, sens.plot_tipping_points:
        figure = plot().figure
        figure.canvas.draw()
        labels = [own for own in figure.findobj(Text) if "real_" in own.get_text()]
        assert labels
        for label in labels:
            assert name in label.get_text()
            box = label.get_window_extent()
            assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_the_floor_names_only_a_cure_that_works(data):
    data = data.assign(y=data.y + 3 * data.w + 3 * (data.arm == "b"))
    single, joint = run("y ~ w", data), run("y ~ arm", data)
    assert "tail_pvalues()" in words_of(single)
    assert single.tail_pvalues().pvalue["y"] < single.pvalue / 100
    assert "at the floor" in words_of(joint)
    assert "tail_pvalues()" not in words_of(joint)


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        (
            "y ~ I(1.5 * w)",
            {"estimand": "ATE"},
            "effect of one unit of I(1.5 * w) on y",
        ),
        ("y ~ I(1.5 * w)", {"estimand": "ATE"}, "divided by the distance between"),
        (
            "sold ~ offer",
            {},
            "offer (new against control) on the share with sold = yes",
        ),
        ("sold ~ w", {"statistic": ff.Posterior("binomial")}, "log odds of sold = yes"),
        ("sold ~ w", {"statistic": "rank"}, "Many values of 'sold' are tied"),
        ("sold ~ w", {"statistic": "rank"}, "A randomization test of the effect of w"),
        ("y ~ w", {"statistic": "rank"}, "The Hodges-Lehmann estimate of the effect"),
        ("y + z ~ w", {"null": 2}, "test of w, testing an effect of 2, rejects"),
        ("y ~ w", {"alternative": "less"}, "an effect of 0 against a smaller one"),
        ("Surv(time, z > -1) ~ w", {"alternative": "greater"}, "hazard ratio below 1"),
        ("Surv(time, z > -1) ~ dose", {}, "hazard ratio of one unit of dose"),
    ],
)
def test_the_words_say_what_was_estimated(data, formula, options, phrase):
    data = data.assign(
        sold=np.where(data.y > 0, "yes", "no"), offer=np.where(data.w, "new", "control")
    )
    assert phrase in words_of(run(formula, data, **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("ratio(y, time) ~ w", {}), ("y ~ w", {"received": "took"})],
)
def test_ranks_name_one_estimator(data, formula, options):
    claim = "estimate is (the change|two-stage)"
    assert re.search(claim, words_of(run(formula, data, **options)))
    ranked = run(formula, data, statistic="rank", **options)
    assert not re.search(claim, words_of(ranked))
    assert "Hodges and Lehmann's" in " ".join(str(ff.compare([ranked])).split())


def test_several_terms_never_show_a_standard_error_that_effects_would_not(
    data, monkeypatch
):
    monkeypatch.setattr("frtformula.results.effects.is_quick", lambda _: False)
    assert "std err" not in run("y ~ arm", data).summary()._report.tables[0].header

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import frtformula as ff
from frtformula.report.table import figure
from tests.helpers import quiet

ODD = "a_$x$ <b>&"


@pytest.fixture(scope="module")
def data():
    rng, w = np.random.default_rng(0), np.arange(90) % 2
    y, z, x = rng.normal(size=(3, 90))
    return pd.DataFrame(
        {"y": y + 2 * w, ODD: z, "x": x, "w": w, "arm": ["a", "b", "c"] * 30}
    )


@pytest.fixture(scope="module")
def both(data):
    return quiet(
        f"y + `{ODD}` ~ w | x", data, assignment=ff.Complete(), n_resamples=999, rng=0
    )


def test_tidy_adds_the_interval_last(both):
    table = both.tidy(conf_int=True)
    assert list(table) == [*both.tidy(), "lower", "upper"]
    np.testing.assert_array_equal(table[["lower", "upper"]], both.conf_int())
    with pytest.raises(ff.FRTError, match="True or False"):
        both.tidy(0.95)


def test_compare_shows_each_results_own_figures(data, both):
    joint = quiet("y ~ arm", data[:60], rng=0)
    table = ff.compare({ODD: both, "Arms": joint})
    lines = table.as_markdown().splitlines()
    lower, upper = map(figure, both.conf_int().loc["y"])
    assert f"| y: w | {figure(both.tidy().estimate[0])} |  |" in lines
    assert f"[{lower}, {upper}]" in table.as_text()
    assert f"| y: Joint p-value |  | {joint.pvalue:.4f} |" in lines
    assert "| Rows | 90 | 60 |" in lines
    assert "0.0010 (floor)" in table.as_text()
    assert "<b>" not in table.as_html()
    assert "$x$" not in table.as_latex()


def test_a_wide_comparison_breaks_between_columns_and_keeps_warnings(data, both):
    with pytest.warns(ff.FRTWarning, match="very unlikely"):
        doubted = ff.frt("y ~ w", data, assignment=ff.Bernoulli(0.1), rng=0)
    text = ff.compare([both] * 7 + [doubted]).as_text()
    assert max(map(len, text.splitlines())) <= 78
    assert text.count("[{}, {}]".format(*map(figure, both.conf_int().loc["y"]))) == 7
    assert "Warning in (8)" in text
    with pytest.raises(ff.FRTError, match="results of frt"):
        ff.compare([both.tidy()])


def test_the_forest_draws_the_intervals(both):
    segments = both.plot_conf_int().collections[0].get_segments()
    np.testing.assert_allclose([s[:, 0] for s in segments], both.conf_int())


def test_figures_read_on_a_dark_style(both):
    sens = both.sensitivity(n_resamples=2000)
    plots = [
        both.plot,
        both.plot_conf_int,
        both.plot_power,
        sens.plot,
        sens.plot_conf_int,
    ]
    with plt.style.context("dark_background"):
        for plot in plots:
            ax = plot()
            ax.figure.canvas.draw()
            assert min(np.mean(to_rgb(line.get_color())) for line in ax.lines) > 0.25
            boxes = [box for text in ax.texts if (box := text.get_bbox_patch())]
            assert all(max(box.get_facecolor()[:3]) == 0 for box in boxes)

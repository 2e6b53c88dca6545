import copy
import dataclasses
import html.parser
import pickle
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import frtformula as ff
from frtformula import FRTError, frt
from frtformula.report.tex import escape_latex
from tests.helpers import quiet

NAMES = ["<b>", "a_b & 50%", "$x$", "a|b", r"_\frac{$ #~^[*"]


@pytest.fixture
def result(simulated):
    return frt("earn + earn_before ~ prize | age + educ", simulated, rng=1)


def test_members(result):
    assert list(result.tidy()) == [
        "outcome",
        "term",
        "estimate",
        "std_error",
        "statistic",
        "pvalue",
        "mc_error",
    ]
    assert (result.nobs, result.n_resamples, result.exact, result.seed) == (
        500,
        9999,
        False,
        1,
    )
    counts = (result.null_distribution >= result.statistics).sum()
    assert result.pvalues.tolist() == ((counts + 1) / 10_000).tolist()
    p = result.pvalues["earn_before"]
    assert result.tidy().mc_error[1] == pytest.approx(np.sqrt(p * (1 - p) / 9999))
    for name in ("pvalue", "statistic"):
        with pytest.raises(FRTError, match=rf"Use \.{name}s"):
            getattr(result, name)


def test_it_is_immutable_and_detached_from_the_data(study):
    data = {
        name: study[name].to_numpy(copy=True) for name in ("y", "dose", "x1", "site")
    }
    model = ff.Gaussian()
    result = quiet(
        "y ~ dose + dose:x1 | x1", data, assignment=model, n_resamples=99, rng=0
    )

    def everything():
        sens = result.sensitivity(n_resamples=100)
        return (
            str(result.summary()),
            str(sens.summary()),
            str(result.check().summary()),
            result.null_distribution.to_csv(),
        )

    before = everything()
    for values in (*data.values(), result.pvalues, result.null_distribution):
        values[:] = 0
    assert everything() == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nobs = 3
    with pytest.raises(FRTError, match="no data"):
        model.summary()


def test_it_pickles_with_lambdas_and_modules(study):
    bend = lambda v: np.tanh(v)  # noqa: E731, F841
    result = frt(
        "y ~ dose + bend(dose) + C(np.sign(dose))",
        study,
        statistic=lambda y, w, x: y @ w[:, 1],
        n_resamples=99,
        rng=0,
    )
    sens = result.sensitivity(n_resamples=100)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert other.sensitivity(n_resamples=100).curve.equals(sens.curve)
    assert pickle.loads(pickle.dumps(sens)).tidy().equals(sens.tidy())
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(result.assignment)).sample(2, 0),
        result.assignment.sample(2, 0),
    )


def test_the_summary_never_prints_zero_and_says_what_was_done(simulated):
    result = frt(
        "I(earn - prize) ~ prize | age + educ", simulated, n_resamples=300_000, rng=1
    )
    text = " ".join(str(result.summary()).split())
    assert "3.3e-06" in text
    assert not re.search(r"0\.0000\b", text)
    for phrase in (
        "prize has no effect",
        "two-part model",
        "resampled residuals",
        "at the floor",
    ):
        assert phrase in text
    assert len(result.null_distribution) == 100_000


@pytest.fixture
def awkward(study):
    y, y2, w, x, g = NAMES
    data = study.rename(columns={"y": y, "y2": y2, "arm": w, "x1": x, "site": g})
    data[y] += (data[w] == "b") * 0.8
    data[w] = data[w].map(dict(zip("abc", NAMES[::2], strict=True)))
    result = quiet(
        f"`{y}` + `{y2}` ~ `{w}` | `{x}` + C(`{g}`)", data, n_resamples=199, rng=0
    )
    return result, result.sensitivity(n_resamples=500)


def summaries(result, sens):
    return [
        result.summary(),
        result.assignment.summary(),
        result.check().summary(),
        sens.summary(),
    ]


def test_names_stay_text_in_html(awkward):
    class Reader(html.parser.HTMLParser):
        tags, words = set(), ""

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            assert data.count("$") < 2
            self.words += data

    reader = Reader()
    reader.feed("".join(summary.as_html() for summary in summaries(*awkward)))
    assert "b" not in reader.tags
    assert all(name in reader.words for name in NAMES)
    assert awkward[0]._repr_html_() == awkward[0].summary().as_html()


def test_names_stay_text_in_markdown(awkward):
    from markdown_it import MarkdownIt

    page = (
        MarkdownIt("commonmark")
        .enable("table")
        .render(awkward[0].summary().as_markdown())
    )
    assert "<b>" not in page
    assert "<code>" not in page.replace("<pre><code>", "")
    assert ">&lt;b&gt;</td>" in page
    assert ">a_b &amp; 50%</td>" in page
    assert all(name in html.unescape(page) for name in NAMES)


def test_names_stay_text_in_latex(awkward, tmp_path):
    body = "\n".join(summary.as_latex() for summary in summaries(*awkward))
    for escaped in (
        r"\textless{}b\textgreater{}",
        r"a\_b \& 50\%",
        r"\$x\$",
        r"a\textbar{}b",
    ):
        assert escaped in body
    assert_compiles(body, tmp_path)


def test_latex_takes_any_letter(tmp_path):
    labels = ["Δ pay ≥ 5", "été ±µ²", "日本 😀", "Łódź ąę þ", "Ωmega\u200b«ж»"]
    data = {"Δy": range(10), "w": labels * 2}
    body = frt("Δy ~ w", data, n_resamples=99, rng=0).summary().as_latex()
    assert r"\ensuremath{\Delta} pay \ensuremath{\geq} 5" in body
    every = "".join(map(chr, [*range(160, 1200), *range(0x2000, 0x2300)]))
    lines = (escape_latex(every[at : at + 8]) for at in range(0, len(every), 8))
    assert_compiles(body + "\n\n".join(lines), tmp_path)


def assert_compiles(body, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "s.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "s.tex"],
        cwd=tmp_path,
        capture_output=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout


def test_names_stay_text_in_plots(awkward):
    result, sens = awkward
    words = set()
    for plot in (
        result.plot,
        result.check().plot,
        sens.plot,
        sens.plot_tipping_points,
        sens.plot_contour,
    ):
        figure = np.ravel(plot())[0].figure
        figure.canvas.draw()  # Bad mathtext would raise here.
        words |= {text.get_text() for text in figure.findobj(Text)}
    assert {"<b>", "a_b & 50%", "a|b"} <= words
    assert any(r"\$x\$" in word for word in words)
    assert not any("$x$" in word for word in words)


def test_text_fits_80_columns_and_keeps_names_whole(study):
    long = {name: name + "_with_a_very_long_name" * 2 for name in study}
    data = study.assign(
        y=study.y * 1e-9 + 1e-9 * study.x1**2, dose=study.dose + study.x1**2
    ).rename(columns=long)
    result = quiet(
        "{y} + {y2} ~ {dose} | {x1} + {x2} + {arm}".format(**long),
        data,
        n_resamples=99,
        rng=2**62,
    )
    for summary in summaries(result, result.sensitivity(n_resamples=500)):
        text = summary.as_text()
        assert max(map(len, text.splitlines())) <= 80
        assert {*re.findall(r"\w*_with_a\w*", text)} <= {*long.values()}


@pytest.mark.parametrize(
    "formula",
    ["earn ~ prize | age", "earn_before ~ winner", "earn + earn0 ~ winner | age"],
)
def test_plots_use_and_return_the_axes(simulated, monkeypatch, formula):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("A plot was shown."))
    result = quiet(formula, simulated, n_resamples=199, rng=0)
    sens = result.sensitivity(n_resamples=2000)
    for plot in (
        result.plot,
        result.check().plot,
        sens.plot,
        sens.plot_tipping_points,
        sens.plot_contour,
    ):
        figure, ax = plt.subplots()
        assert plot(ax=ax) is ax
        assert ax.has_data()
        assert plt.get_fignums() == [figure.number]
        plt.close(figure)


def test_plots_show_the_numbers(result):
    sens = result.sensitivity(n_resamples=2000)
    np.testing.assert_array_equal(
        sens.plot().lines[0].get_xydata(), sens.curve["earn"].reset_index()
    )
    np.testing.assert_array_equal(
        sens.plot_tipping_points().lines[0].get_ydata(), sens.tipping_points
    )
    assert [
        line.get_xdata()[0] for line in result.plot().lines
    ] == result.statistics.tolist()


def test_the_sensitivity_summary_names_a_benchmark(simulated):
    sens = frt("earn ~ prize | age + educ", simulated, rng=1).sensitivity()
    ratio = sens.tipping_points.item() / sens.benchmarks().zeta.abs().max()
    assert f"{ratio:.1f} times as strong as age" in " ".join(
        str(sens.summary()).split()
    )


def test_a_perfect_fit_is_shown():
    result = frt("y ~ w", {"y": [0, 0, 0, 1, 1, 1], "w": [0, 0, 0, 1, 1, 1]})
    assert "inf" in str(result.summary())
    assert "perfect fit" in result.plot().texts[0].get_text()

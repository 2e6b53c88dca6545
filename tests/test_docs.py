"""Every code block in the README and the manual runs, and so does every vignette."""

import contextlib
import difflib
import io
import re
from decimal import Decimal
from pathlib import Path

import pytest

import frtformula
from tests.helpers import data_file
from vignettes import _demo
from vignettes._render import render

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("[a-z]*.py"))


def blocks(page):
    return re.findall(
        r"^```(\S*)[^\n]*\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_is_shown(page):
    names, printed = {}, None
    for language, code in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
        elif language == "text":
            assert printed.getvalue() == code
        elif language == "sh":  # These install packages, so it is CI that runs them.
            script = (ROOT / ".ci" / "run").read_text()
            assert all(f"\n{line}" in script for line in code.splitlines())
        else:
            assert language in ("{include}", "{toctree}", "{eval-rst}", "{code-block}")
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda script: script.stem)
@pytest.mark.usefixtures("collect_afterwards")
def test_vignettes_run_and_their_pages_are_current(script, tmp_path, monkeypatch):
    if script.stem == "lottery":
        data_file("lottery.RData")
    monkeypatch.chdir(tmp_path)
    render(script, tmp_path)
    fresh, kept = (
        (folder / f"{script.stem}.md").read_text("utf-8")
        for folder in (tmp_path, ROOT / "docs" / "vignettes")
    )
    assert not differences(fresh, kept), "Run `make vignettes`."


NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


def differences(fresh, kept):
    """List what differs between two pages, by more than another processor might make it."""
    words = [re.sub(r"\s|--+|==+", "", NUMBER.sub("#", page)) for page in (fresh, kept)]
    if words[0] != words[1]:
        return [*difflib.unified_diff(kept.splitlines(), fresh.splitlines(), n=0)]
    return [
        (old, new)
        for new, old in zip(NUMBER.findall(fresh), NUMBER.findall(kept), strict=True)
        if abs(float(new) - float(old))
        > 0.01 * abs(float(old)) + 1.5 * 10.0 ** Decimal(old).as_tuple().exponent
    ]


@pytest.mark.parametrize(
    ("fresh", "is_same"),
    [
        ("p = 0.124 in 20 rows", True),
        ("p = 0.131 in 20 rows", False),
        ("p = 0.123 in 21 rows", False),
    ],
)
def test_a_page_with_other_numbers_is_stale(fresh, is_same):
    assert (not differences(fresh, "p = 0.123 in 20 rows")) == is_same


def test_the_version_is_the_same_everywhere():
    assert f"version: {frtformula.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"## {frtformula.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_demo_gives_the_papers_numbers(tmp_path, monkeypatch, capsys):
    data_file("lottery.RData")
    monkeypatch.chdir(tmp_path)
    _demo.main()
    rows = re.findall(
        r"^earn\d +(0\.\d{4}) +(0\.\d{4}) +0\.\d{4}$", capsys.readouterr().out, re.M
    )
    assert len(rows) == 7
    assert all(abs(float(ours) - float(paper)) < 0.0004 for ours, paper in rows)


def test_the_demo_falls_back_on_simulated_players(tmp_path, monkeypatch, capsys):
    def unreachable():
        raise frtformula.FRTError("The download failed.")

    monkeypatch.setattr(frtformula.datasets, "load_lottery", unreachable)
    monkeypatch.chdir(tmp_path)
    _demo.main()
    assert "simulated players" in capsys.readouterr().out
    assert (tmp_path / "figures" / "sensitivity.png").is_file()

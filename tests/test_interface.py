"""The public surface, which later releases must keep, and the layers behind it."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import frtformula as ff
from frtformula.report.summary import Summary
from frtformula.results.check import AssignmentCheck
from tests.compatibility.record import surface
from tests.compatibility.test_releases import RELEASES

LAYERS = """notebook errors notes support arguments dtypes machine streams kernels linear report
    learners formula data sampling assignment sums setting estimators statistics study
    engine inference search checks advice sensitivity results datasets reading
    partitioned differences tables analysis api"""
# What the next release adds to the last. A public name is for ever, so each is listed.
ADDED = ""


def test_nothing_becomes_public_by_accident():
    released = {name for release in RELEASES.values() for name in release["surface"]}
    assert set(surface()) - released == set(ADDED.split())
    assert issubclass(ff.FRTError, ValueError)
    assert issubclass(ff.DataWarning, ff.FRTWarning)


def test_public_methods_have_docstrings():
    for owner in (
        ff.FRTResult,
        ff.SensitivityResult,
        AssignmentCheck,
        Summary,
        ff.Complete,
    ):
        for name, member in inspect.getmembers(owner, inspect.isroutine):
            assert name.startswith("_") or member.__doc__, name


def test_every_public_name_has_an_example_and_a_place_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    for name in set(ff.__all__) - {"datasets"}:
        assert ">>>" in getattr(ff, name).__doc__, name
        assert re.search(rf":: {name}\b", manual), name


def test_imports_point_one_way():
    root, layers = Path(ff.__file__).parent, LAYERS.split()
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = node.module.partition(".")[0]
                assert layers.index(target) < layers.index(parts[0]), path
            elif isinstance(node, ast.ImportFrom) and "formulaic" in (
                node.module or ""
            ):
                assert parts[0] == "formula", path


def test_no_module_imports_itself_in_a_circle():
    root, graph = Path(ff.__file__).parent, {}
    for path in root.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        graph[path] = {
            path.parents[n.level - 1].joinpath(*n.module.split(".")).with_suffix(".py")
            for n in nodes
            if isinstance(n, ast.ImportFrom) and n.level and n.module
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_one_module_holds_numbas_private_names():
    root = Path(ff.__file__).parent
    users = [p.name for p in root.rglob("*.py") if "numba.core" in p.read_text("utf-8")]
    assert users == ["numba_internals.py"]

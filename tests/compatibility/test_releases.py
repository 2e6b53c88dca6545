"""What was written for a release keeps working, with the same results."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility.programs import PROGRAMS
from tests.compatibility.record import figures, surface

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in Path(__file__).parent.glob("*.json")
}


@pytest.mark.filterwarnings("ignore::frtformula.FRTWarning")  # A release may add one.
@pytest.mark.parametrize("name", PROGRAMS)
def test_programs(name):
    got = figures(PROGRAMS[name](1234))
    recorded = [r["programs"][name] for r in RELEASES.values() if name in r["programs"]]
    assert recorded
    for key, want in (item for release in recorded for item in release.items()):
        if key.endswith(".columns"):  # New columns go last.
            assert got[key][: len(want["text"])] == want["text"]
        elif "text" in want:
            assert got[key] == want["text"], key
        else:
            # The draws may change, so what moved with the seed may move as far again.
            mean, sd = np.array(want["mean"]), np.array(want["sd"])
            assert np.shape(got[key]) == mean.shape, key
            tolerance = 5 * sd + 1e-9 * np.maximum(np.abs(mean), 1e-3)
            agrees = np.abs(got[key] - mean) <= tolerance
            agrees |= np.isnan(got[key]) & np.isnan(mean)
            assert agrees.all(), (key, got[key], mean)


# The default statistic was always chosen for the call. It had shared its name with T_pos.
RENAMED_DEFAULTS = {("statistic", "'posterior'", "'auto'")}


def breaks(old, new):
    """List the ways in which a call of the `old` parameters could fail on the `new`."""
    places = {name: place for place, (name, _, _) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            found.append(f"{name} is gone")
            continue
        _, new_kind, new_default = new[places[name]]
        if kind != "KEYWORD_ONLY" and (new_kind, places[name]) != (kind, place):
            found.append(f"{name} has moved")
        is_renamed = (name, default, new_default) in RENAMED_DEFAULTS
        if default is not None and new_default != default and not is_renamed:
            found.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    found += [f"{n} is required" for n, _, d in new if n not in known and d is None]
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_parameters_are_only_added(release):
    now = surface()
    for name, old in RELEASES[release]["surface"].items():
        assert name in now
        assert (old is None) == (now[name] is None), name
        assert not breaks(old or [], now[name] or []), name


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "None"]], []),
        ([A], ["b is gone"]),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "0"], B], ["b has moved"]),
        ([A, ["b", "KEYWORD_ONLY", "1"]], ["b has moved"]),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], ["b has another default"]),
        ([A, B, ["c", "KEYWORD_ONLY", None]], ["c is required"]),
    ],
)
def test_the_guard_itself(new, expected):
    assert breaks([A, B], new) == expected


def test_no_program_of_a_release_is_gone():
    assert all({*release["programs"]} <= {*PROGRAMS} for release in RELEASES.values())

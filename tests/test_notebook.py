"""What a real Jupyter kernel shows."""

import nbformat
import pytest
from nbclient import NotebookClient

CELLS = [
    """
import frtformula.engine.progress
from frtformula import datasets, frt

data = datasets.simulate_lottery(rng=1)
""",
    "result = frt('earn ~ prize + age', data, n_resamples=99, rng=1)\nresult",
    "result",
    """
frtformula.engine.progress._PATIENCE = 0
slow = frt('earn ~ prize | age', data, n_resamples=200_000, rng=1, progress=True)
""",
    """
import warnings

with warnings.catch_warnings(record=True):
    unseen = frt('earn ~ prize + age', data, n_resamples=99, rng=1)
unseen
""",
    "frt('earn ~ prise', data)",
    "result.power([1])",
]


@pytest.fixture(scope="module")
def outputs():
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, CELLS)])
    NotebookClient(notebook, allow_errors=True, timeout=200).execute()
    return [cell.outputs for cell in notebook.cells]


def test_what_a_notebook_shows(outputs):
    """One kernel serves all of these, since each test process would start its own."""
    imports, warned, again, progress, recorded, *errors = outputs
    assert not imports

    warning, shown = warned[0].text, warned[1].data["text/html"]
    call = warning.strip().splitlines()[-1].strip()
    assert call.startswith("frt('earn ~ prize | age'")
    assert "See the warning above" in shown
    assert "earn ~ prize | age" not in shown
    assert "<pre" in again[0].data["text/html"].split("earn ~ prize | age")[0]
    assert "stderr" not in [own.get("name") for own in recorded]
    assert "earn ~ prize | age" in recorded[-1].data["text/html"]

    assert {own.name for own in progress} == {"stdout"}
    assert "replicates" in "".join(own.text for own in progress)
    assert "\n" not in "".join(own.text for own in progress)

    for (error,) in errors:
        assert "FRTError" in error.traceback[1]
        assert len(error.traceback) == 2
        assert error.evalue in error.traceback[1]

import gc
import json
from pathlib import Path

import pandas as pd
import pytest

from frtformula import datasets
from tests.helpers import data_file, observational

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())


@pytest.fixture(scope="session")
def reference():
    return REFERENCE


@pytest.fixture(scope="session")
def lottery():
    return pd.read_csv(data_file("lottery.csv"))


@pytest.fixture
def simulated():
    return datasets.simulate_lottery(rng=1)


@pytest.fixture
def study():
    return observational(300, 0)


@pytest.fixture
def darwin(reference):
    case = reference["darwin"]
    return pd.DataFrame(
        {
            "y": case["cross"] + case["self"],
            "w": [1] * 15 + [0] * 15,
            "pair": [*range(15)] * 2,
        }
    )


@pytest.fixture
def collect_afterwards():
    """Free a closed Dask cluster at once.

    Its remains log tracebacks as they are collected. In Python 3.11.7, that raises a
    SystemError if it happens inside ast.parse, which any later formula calls.
    """
    yield
    gc.collect()

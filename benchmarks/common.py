"""Data and timing that the benchmarks share."""

import contextlib
import importlib
import io
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import pandas as pd

OUTCOMES = [f"earn{year}" for year in range(7)]
COVARIATES = " + ".join(
    [
        "educ + age + male + I(educ >= 16) + I(age > 55) + I(age > 65)",
        "tickets + year_won + working",
    ]
    + [f"{name}_before{year}" for name in ("earn", "employed") for year in range(1, 7)]
)
LOTTERY = f"{' + '.join(OUTCOMES)} ~ prize | {COVARIATES}"


def colombia():
    """Read the ritest packages' example, if FRTFORMULA_DATA has it."""
    path = Path(os.environ.get("FRTFORMULA_DATA", "")) / "colombia.csv"
    if not path.is_file():
        return None
    data = pd.read_csv(path, na_values=[".r", ".d"]).dropna().reset_index(drop=True)
    return data.assign(b_treat=(data["b_treat"] == "Treatment").astype(int))


def race(*contestants, rounds=5, is_warm=False):
    """Give each one's best time. They take turns, after a round that warms them up."""
    best = [float("inf")] * len(contestants)
    for turn in range(is_warm, rounds + 1):
        for j, contestant in enumerate(contestants):
            start = time.perf_counter()
            contestant()
            if turn:
                best[j] = min(best[j], time.perf_counter() - start)
    return best


def row(*cells):
    escaped = (str(cell).replace("|", r"\|") for cell in cells)
    print(f"| {' | '.join(escaped)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def machine(*packages):
    from llvmlite.binding import get_host_cpu_name

    from frtformula.kernels.jit import HAS_WIDE_REGISTERS

    versions = ", ".join(
        f"{name} {version(name)}" for name in ("numba", "numpy", *packages)
    )
    narrow = "AVX2" if platform.machine() in ("x86_64", "AMD64") else platform.machine()
    used = "AVX-512" if HAS_WIDE_REGISTERS else narrow
    cores = f"{os.cpu_count()} cores ({get_host_cpu_name()}, using {used})"
    print(f"{cores}, Python {platform.python_version()}, {versions}")


@contextlib.contextmanager
def released(commit="69996b0"):
    """Import version 0.1.0 from the repository's history, under another name."""
    archive = subprocess.run(
        ["git", "archive", "--prefix=frtformula_released/", f"{commit}:frtformula"],
        capture_output=True,
        check=True,
    ).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        sys.path.insert(0, folder)
        yield importlib.import_module("frtformula_released")

"""Time and peak memory by size, each in a new process: python -m benchmarks.scale"""

import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.common import header, machine, race, row
from frtformula import Complete, frt

NAMES = [f"x{j}" for j in range(10)]
CASES = {
    "Gaussian": ("dose", None),
    "Probit": ("treated", None),
    "Complete": ("treated", Complete()),
    "Complete, a dose": ("dose", Complete()),
    "Complete, blocks of 10": ("treated", Complete("block")),
    "Complete, clusters of 100": ("treated", Complete(clusters="cluster")),
    "Gaussian, a factor of n/10 levels": ("dose", None),
}


def simulate(case, rows):
    rng, treatment = np.random.default_rng(0), CASES[case][0]
    data = {name: rng.standard_normal(rows) for name in [*NAMES, "y", treatment]}
    if treatment == "treated":
        data[treatment] = data[treatment] > 0
    if "cluster" in case:
        data["cluster"] = rng.permutation(rows) // 100
        data[treatment] = data["cluster"] % 2
    elif "block" in case or "factor" in case:
        data["block"] = rng.permutation(rows) // 10
    return pd.DataFrame(data, copy=False)


def run(case, data, replicates):
    treatment, assignment = CASES[case]
    formula = f"y ~ {treatment} | {' + '.join(NAMES)}" + " + C(block)" * (
        "factor" in case
    )
    frt(
        formula,
        data,
        assignment=assignment,
        n_resamples=replicates,
        rng=0,
        progress=False,
    )


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(case, rows, replicates):
    """Give the call's time, that of the bare product of its size, and peak megabytes."""
    run(case, simulate(case, 1000), 200)
    data = simulate(case, rows)
    start = time.perf_counter()
    run(case, data, replicates)
    seconds = time.perf_counter() - start
    peak = peak_megabytes()
    rng, tile = np.random.default_rng(0), np.empty((250, 1000))
    basis = rng.normal(size=(1000, 12))
    (peer,) = race(lambda: rng.standard_normal(out=tile) @ basis, rounds=30)
    return seconds, peer / tile.size, peak


def wide(rows, outcomes):
    """Give the seconds, the data's megabytes and the peak, for many outcomes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((outcomes, rows)).T, copy=False)
    data.columns = [f"y{j}" for j in range(outcomes)]
    data["w"] = rng.integers(0, 2, rows)
    start = time.perf_counter()
    frt(". ~ w", data, assignment=Complete(), progress=False)
    return (
        time.perf_counter() - start,
        data.memory_usage().sum() / 1e6,
        peak_megabytes(),
    )


def interrupt(rows):
    """Give the seconds from Ctrl-C to the prompt."""
    run("Complete", simulate("Complete", 1000), 200)
    data, sent = simulate("Complete", rows), []

    def press():
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(5, press).start()
    try:
        run("Complete", data, 10**10)
    except KeyboardInterrupt:
        return time.perf_counter() - sent[0]


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    machine()
    header(
        "Assignment",
        "Rows",
        "Replicates",
        "Seconds",
        "ns per row and replicate",
        "Times faster than NumPy",
        "Peak MB",
    )
    runs = [("Gaussian", 10**power, 9_999) for power in (4, 5, 6)]
    runs += [("Gaussian", 10**4, 10**power - 1) for power in (5, 6)]
    runs += [(case, 10**6, 9_999) for case in list(CASES)[1:]]
    for case, rows, replicates in [*runs, ("Complete", 50, 10**8)]:
        seconds, peer, peak = apart(measure, case, rows, replicates)
        each = seconds / rows / replicates
        row(
            case,
            f"{rows:,}",
            f"{replicates:,}",
            f"{seconds:.2f}",
            f"{each * 1e9:.2f}",
            f"{peer / each:.1f}",
            f"{peak:,.0f}",
        )
    header("Rows", "Outcomes", "Seconds", "Data MB", "Peak MB")
    seconds, size, peak = apart(wide, 10**6, 200)
    row(
        "1,000,000",
        200,
        f"{seconds:.0f}",
        *(f"{v:,.0f}" for v in (size, peak)),
    )
    header("Rows", "Seconds from Ctrl-C to the prompt")
    for rows in (1000, 10**6):
        row(f"{rows:,}", f"{apart(interrupt, rows):.3f}")


if __name__ == "__main__":
    main()

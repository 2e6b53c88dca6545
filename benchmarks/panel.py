"""A large simulated panel, beside pyfixest's estimate: python -m benchmarks.panel"""

import os
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import header, machine, race, row
from frtformula import Panel, frt

UNITS, PERIODS = 20_000, 50


def main():
    machine()
    rng, (unit, year) = (
        np.random.default_rng(0),
        np.divmod(np.arange(UNITS * PERIODS), PERIODS),
    )
    y, dose = rng.normal(size=(2, UNITS, PERIODS)).cumsum(axis=2).reshape(2, -1)
    post = (year >= rng.integers(5, 80, UNITS)[unit]) * 1
    data = pd.DataFrame(
        {
            "unit": unit,
            "year": year,
            "region": unit % 40,
            "y": y,
            "post": post,
            "dose": dose,
        }
    )
    data["x"] = rng.normal(size=len(data))
    runs = []
    for term, effects in [
        ("post", "unit + year"),
        ("dose", "unit + year"),
        ("post", "unit + region^year"),
    ]:
        factors = " + ".join(t if "^" in t else f"C({t})" for t in effects.split(" + "))
        start = time.perf_counter()
        result = frt(
            f"y ~ {term} | x + {factors}", data, assignment=Panel("unit", "year"), rng=0
        )
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        runs.append(
            (f"y ~ {term} + x | {effects}", result.tidy().iloc[0], seconds, peak)
        )
        del result
    import pyfixest  # Only now, so that it does not count towards the peak.

    header(
        "pyfixest's formula",
        "Seconds",
        "Peak MB so far",
        "Estimate / pyfixest's",
        "Error / pyfixest's",
    )
    for formula, ours, seconds, peak in runs:
        theirs = pyfixest.feols(formula, data, vcov={"CRV1": "unit"}).tidy().iloc[0]
        ratios = (
            ours.estimate / theirs["Estimate"],
            ours.std_error / theirs["Std. Error"],
        )
        row(
            f"`{formula}`",
            f"{seconds:.1f}",
            f"{peak:,.0f}",
            *(f"{r:.7f}" for r in ratios),
        )


def police():
    """Time the ATT of Roth and Sant'Anna's study beside the two-way estimate."""
    path = Path(os.environ.get("FRTFORMULA_DATA", "")) / "police.csv.gz"
    if not path.is_file():
        print("\nSkipped: police.csv.gz is not in FRTFORMULA_DATA.")
        return
    call = partial(
        frt,
        "complaints ~ I(period >= first_trained) | C(uid) + C(period)",
        pd.read_csv(path),
        assignment=Panel("uid", "period"),
    )
    att, two_way = race(partial(call, estimand="ATT"), call, rounds=2)
    header("Police training", "Seconds", "Times the two-way call")
    row('`estimand="ATT"`', f"{att:.2f}", f"{att / two_way:.2f}")


if __name__ == "__main__":
    main()
    police()

"""The default call beside that of 0.1.0: python -m benchmarks.default [short] [long]"""

import sys
import warnings
from functools import partial

import numpy as np

from benchmarks.calibration import models, worlds
from benchmarks.common import LOTTERY, header, machine, race, released, row
from frtformula import datasets, frt

SHORT, LONG, SETS = 500, 1_000_000, 20
WIGGLE = models.BOTH("sin(4 * x1)")
WIGGLE_AND_SPREAD = WIGGLE.replace("N()", "exp(x2 / 2) * N()")


def simulated(truth, covariates, rows, seed):
    data, rng = models.draw(truth, rows, seed)[0], np.random.default_rng(seed)
    for j in range(4, covariates + 1):
        data[f"x{j}"] = rng.normal(size=rows)
    return f"y ~ w | {' + '.join(data.filter(like='x'))}", data


def simulated_lottery(rows, seed):
    return "earn ~ prize | age + educ", datasets.simulate_lottery(rows, rng=seed)


def world(name, rows, seed):
    data = worlds.draw(name, rows, seed)
    return f"y ~ w | {' + '.join(data.columns[:-2])}", data


def cases():
    """List each case's name, its data, and whether it can have any number of rows."""
    yield "`earn ~ prize | age + educ`", simulated_lottery, True
    for truth in models.TRUTHS:
        yield f"`{truth.replace('()', '')}`", partial(simulated, truth, 3), True
    yield (
        "The first truth, 10 covariates",
        partial(simulated, models.TRUTHS[0], 10),
        True,
    )
    yield "The wiggle, 10 covariates", partial(simulated, WIGGLE, 10), True
    yield (
        "The wiggle with unequal spread",
        partial(simulated, WIGGLE_AND_SPREAD, 3),
        True,
    )
    for name in worlds.STUDIES:
        yield f"Covariates of `{name}`", partial(world, name), False
    lottery = LOTTERY, datasets.load_lottery()
    yield "The real lottery, 7 outcomes", lambda *_: lottery, False


def times(make, rows, old):
    """Give our mean time and 0.1.0's: what a call adds varies with the data set."""

    def calls(rows, seed):
        study = make(rows, seed)
        return [partial(f, *study, rng=seed) for f in (frt, old.frt)]

    if rows == SHORT:
        return np.mean(
            [race(*calls(rows, seed), rounds=3) for seed in range(SETS)], axis=0
        )
    race(*calls(5000, 0), rounds=0)  # Compile.
    return race(*calls(rows, 0), rounds=1, is_warm=True)


def main(sizes):
    warnings.simplefilter("ignore")
    machine()
    units = {SHORT: ("ms", 1e3), LONG: ("s", 1)}
    titles = [(f"{n:,} rows ({units[n][0]})", "Times 0.1.0") for n in sizes]
    header("Data", *(title for pair in titles for title in pair))
    with released() as old:
        for name, make, grows in cases():
            cells = []
            for rows in sizes:
                if rows == LONG and not grows:
                    cells += ["", ""]
                    continue
                ours, theirs = times(make, rows, old)
                cells += [f"{ours * units[rows][1]:.1f}", f"{ours / theirs:.2f}"]
            if any(cells):
                row(name, *cells)


if __name__ == "__main__":
    main(
        [{"short": SHORT, "long": LONG}[word] for word in sys.argv[1:]] or [SHORT, LONG]
    )

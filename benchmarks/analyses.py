"""Common analyses beside the plain test: python -m benchmarks.analyses [word ...]

The plain test is ``frt("y ~ w", data, assignment=Complete())`` on the same simulated rows.
Words choose the analyses whose names contain them.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import header, machine, race, released, row
from frtformula import Complete, Residual, frt

MILLION, FIVE = 1_000_000, "x1 + x2 + x3 + x4 + x5"


def experiment(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=FIVE.split(" + "))
    w = rng.permutation(np.arange(rows) % 2)
    y = data["x1"] + rng.normal(size=rows)
    return data.assign(
        w=w,
        y=y,
        moved=y + 12 * w / np.sqrt(rows),
        tenth=rng.permutation(np.arange(rows) % 10 == 0) * 1,
        three=pd.Categorical.from_codes(rng.integers(3, size=rows), [*"abc"]),
        four=pd.Categorical.from_codes(rng.integers(4, size=rows), [*"abcd"]),
        site=rng.integers(8, size=rows),
        bought=(rng.random(rows) < 0.05) * 1,
        visits=rng.poisson(2, rows),
        revenue=(rng.random(rows) < 0.05) * rng.lognormal(size=rows),
    )


def analysis(formula, then=None, **options):
    """Give the call, followed by one method of its result."""

    def call(data):
        result = frt(formula, data, **{"assignment": Complete(), "rng": 0, **options})
        return getattr(result, then)() if then else result

    return call


def billion(_):
    table = {"w": [0, 0, 1, 1], "y": [0, 1, 0, 1]}
    table["users"] = [475_000_000, 25_000_000, 474_990_000, 25_010_000]
    return frt("y ~ w", table, freq_weights="users", rng=0).conf_int()


ATE = {"then": "conf_int", "estimand": "ATE"}
ANALYSES = {
    MILLION: {
        "A tenth treated": analysis("y ~ tenth"),
        "T_pos with `conf_int()`": analysis("y ~ w", "conf_int"),
        '`"robust"` with `conf_int()`': analysis(
            "y ~ w", "conf_int", statistic="robust"
        ),
        "ATE with its interval": analysis("y ~ w", **ATE),
        "ATE, 1 covariate": analysis("y ~ w | x1", **ATE),
        "ATE, 5 covariates": analysis(f"y ~ w | {FIVE}", **ATE),
        "ATE, 8 blocks": analysis("y ~ w", assignment=Complete("site"), **ATE),
        "3 arms": analysis("y ~ three"),
        "4 arms": analysis("y ~ four"),
        "4 arms with `effects()`": analysis("y ~ four", "effects"),
        "4 arms with `pairwise()`": analysis("y ~ four", "pairwise"),
        "A binary outcome": analysis("bought ~ w"),
        "A count": analysis("visits ~ w"),
        "Revenue, 95% zeros": analysis("revenue ~ w"),
        "A billion users as counts, with `conf_int()`": billion,
    },
    100_000: {
        '`"rank"` with `conf_int()`': analysis("y ~ w", "conf_int", statistic="rank"),
        "`tail_pvalues()`": analysis("moved ~ w", "tail_pvalues"),
    },
}


def beside_plain(words):
    header("Analysis", "Rows", "Seconds", "Plain tests", "Plain tests of 0.2.0")
    with released("a5ec010") as old:
        for rows, analyses in ANALYSES.items():
            chosen = {k: v for k, v in analyses.items() if any(w in k for w in words)}
            data = experiment(rows)
            before = partial(old.frt, "y ~ w", assignment=old.Complete())
            calls = [before, analysis("y ~ w"), *chosen.values()]
            for call in calls:  # Compile on fewer rows.
                call(data[:60_000])
            then, *times = race(
                *(partial(call, data) for call in calls), rounds=2, is_warm=True
            )
            for name, own in zip(["The plain test", *chosen], times, strict=True):
                ratios = f"{own / times[0]:.1f}", f"{own / then:.1f}"
                row(name, f"{rows:,}", f"{own:.2f}", *ratios)


def growth():
    """Show the time per row, which is flat if the time is linear."""
    names = '`"robust"` with `conf_int()`', "ATE, 1 covariate", "A binary outcome"
    calls = [analysis("y ~ w"), *(ANALYSES[MILLION][name] for name in names)]
    header("Seconds per million rows", "The plain test", *names)
    for rows in MILLION, 3 * MILLION, 10 * MILLION:
        data = experiment(rows)
        times = race(*(partial(call, data) for call in calls), rounds=1, is_warm=True)
        row(f"{rows:,} rows", *(f"{own * MILLION / rows:.2f}" for own in times))


def learner():
    data, formula = experiment(10_000), f"y ~ w | {FIVE}"
    result = analysis(formula, statistic=Residual("forest"))(data)
    own, interval = race(
        partial(analysis(formula, statistic=Residual("forest")), data),
        result.conf_int,
        rounds=1,
        is_warm=True,
    )
    header("10,000 rows", "Test, seconds", "`conf_int()`, in tests")
    row('`Residual("forest")`', f"{own:.1f}", f"{interval / own:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    machine()
    beside_plain(sys.argv[1:] or [""])
    if not sys.argv[1:]:
        learner()
        growth()

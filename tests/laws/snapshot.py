"""Show that a change to the code moves no seeded result.

Run ``python -m tests.laws.snapshot FILE`` before the change, which writes the file, and again
after it, which compares with the file.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import frtformula as ff
from frtformula.support import Feature
from tests.laws.analyses import covering, every_analysis
from tests.laws.cases import listening
from tests.laws.studies import QUIRKS, simulate

METHODS = {
    Feature.EFFECTS: lambda result: result.effects(simultaneous=True),
    Feature.POWER: lambda result: result.power(0.5),
    Feature.PAIRWISE: lambda result: result.pairwise(),
    Feature.TAIL: lambda result: result.tail_pvalues(),
    Feature.CHECK: lambda result: result.check().tidy(),
    Feature.SENSITIVITY: lambda result: result.sensitivity(n_resamples=200).tidy(),
    Feature.CONFOUNDED_INTERVAL: lambda result: result.sensitivity(
        n_resamples=100
    ).conf_int(0.1),
}


def figures_of(analysis, seed):
    """Give the numbers of the test, of its intervals, and of one other method in turn."""
    quirk = (None, *QUIRKS)[seed % 6]
    try:
        result, _ = simulate(analysis, seed, 80, 0.7, quirk).run()
    except ff.FRTError:
        return {}
    tables = {"tidy": result.tidy(), "replicates": result.null_distribution}
    # A function's intervals call it some ten thousand times.
    others = [] if analysis.statistic == "median_gap" else [*METHODS][1:]
    asked = [Feature.EFFECTS, *others[seed // 6 % 6 :][:1]]
    for feature in filter(result._study.supports_also, asked):
        try:
            tables[feature.name] = METHODS[feature](result)
        except ff.FRTError:
            continue
    if analysis.is_panel and analysis.estimand:
        tables |= {by: result.effects(by=by) for by in ("event", "cohort")}
    return {
        name: table.select_dtypes("number").to_numpy(float)
        for name, table in tables.items()
    }


def agree(before, after):
    return before.keys() == after.keys() and all(
        before[name].shape == after[name].shape
        and np.allclose(before[name], after[name], 1e-9, 1e-12, equal_nan=True)
        for name in before
    )


def main(path):
    analyses = covering(every_analysis(), 2, "snapshot")
    with listening():
        now = {str(a): figures_of(a, seed) for seed, a in enumerate(analyses)}
    if not path.exists():
        path.write_bytes(pickle.dumps(now))
        return print(f"Wrote the results of {len(now)} analyses.")
    before = pickle.loads(path.read_bytes())
    moved = [name for name in before if not agree(before[name], now.get(name, {}))]
    print(*moved, f"{len(moved)} of {len(before)} analyses moved.", sep="\n")
    return bool(moved)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))

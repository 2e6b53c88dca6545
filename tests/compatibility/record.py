"""Record a release's results and signatures: python -m tests.compatibility.record

Run it with that release installed. It adds a file, and never rewrites one.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import frtformula as ff
from tests.compatibility.programs import PROGRAMS, small

SEEDS = 40


def figures(results):
    """Flatten a program's results to lists by name. A table's names keep their order."""
    out = {}
    for name, value in results.items():
        if isinstance(value, pd.DataFrame):
            out[f"{name}.columns"] = list(value.columns)
            out |= {f"{name}[{column}]": value[column].tolist() for column in value}
        else:
            out[name] = np.ravel(value).tolist()
    return out


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Give every public name, with its parameters if it is called."""
    result = ff.frt("y ~ w", small())
    owners = {
        "result": result,
        "sensitivity": result.sensitivity(n_resamples=100),
        "check": result.check(),
        "summary": result.summary(),
        "assignment": result.assignment,
        "datasets": ff.datasets,
    }
    out = {}
    for name in ff.__all__:
        value = getattr(ff, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        is_made_by_users = callable(value) and not name.endswith("Result")
        out[name] = parameters(value) if is_made_by_users and not is_error else None
    for kind, owner in owners.items():
        for name in (name for name in dir(owner) if not name.startswith("_")):
            value = getattr(owner, name)
            out[f"{kind}.{name}"] = (
                parameters(value) if inspect.isroutine(value) else None
            )
    return out


def summarise(runs):
    """Keep text as it is. For numbers, keep their mean and spread over the seeds."""
    if isinstance(runs[0][0], str):
        return {"text": runs[0]}
    values = np.array(runs, dtype=float)
    return {"mean": values.mean(axis=0).tolist(), "sd": values.std(axis=0).tolist()}


def main():
    warnings.simplefilter("ignore", ff.FRTWarning)
    lines = []
    for name, run in PROGRAMS.items():
        runs = [figures(run(seed)) for seed in range(SEEDS)]
        own = {key: summarise([one[key] for one in runs]) for key in runs[0]}
        lines.append(f"{json.dumps(name)}: {json.dumps(own)}")
    programs = ",\n".join(lines)
    with (Path(__file__).parent / f"{ff.__version__}.json").open("x") as file:
        file.write(
            f'{{"surface": {json.dumps(surface())},\n"programs": {{\n{programs}\n}}}}\n'
        )


if __name__ == "__main__":
    main()

"""python -m benchmarks.calibration [table ...] [number of data sets]"""

import importlib
import sys
from concurrent.futures import ProcessPoolExecutor

TABLES = [
    "models",
    "worlds",
    "covariates",
    "confounding",
    "panels",
    "analyses",
    "estimands",
    "staggered",
]

if __name__ == "__main__":
    sets = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1000)
    with ProcessPoolExecutor() as pool:
        for name in [word for word in sys.argv[1:] if not word.isdigit()] or TABLES:
            module, _, function = name.partition(".")
            table = importlib.import_module(f"benchmarks.calibration.{module}")
            getattr(table, function or "main")(pool, sets)

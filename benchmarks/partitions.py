"""Simulated rows from Parquet, on Dask: python -m benchmarks.partitions [millions ...]"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.common import header, machine, row
from frtformula import Complete, frt

MILLION, WORKERS = 1_000_000, 2


def write(path):
    rng = np.random.default_rng(int(path.stem))
    before, noise = rng.standard_normal((2, MILLION))
    w = rng.integers(0, 2, MILLION, dtype=np.int8)
    table = pd.DataFrame({"y": before + 0.0005 * w + noise, "w": w, "before": before})
    table.to_parquet(path, compression=None, use_dictionary=False)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def main(sizes):
    machine("dask", "pyarrow")
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address=None,
    )
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster) as client:
        paths = [Path(folder) / f"{k}.parquet" for k in range(max(sizes))]
        client.gather(client.map(write, paths))

        def run(millions, replicates):
            data, start = dd.read_parquet(paths[:millions]), time.perf_counter()
            result = frt(
                "y ~ w | before",
                data,
                assignment=Complete(),
                n_resamples=replicates,
                rng=0,
                workers=client,
            )
            return result, time.perf_counter() - start

        run(2 * WORKERS, 99)
        header(
            "Rows",
            "Seconds",
            "Worker-seconds per million rows",
            "Largest worker MB",
            "Client MB",
            "Estimate",
            "p",
        )
        for millions in sizes:
            result, seconds = run(millions, 9999)
            row(
                f"{result.nobs:,}",
                f"{seconds:.1f}",
                f"{seconds * WORKERS / millions:.2f}",
                f"{max(client.run(peak_megabytes).values()):,.0f}",
                f"{peak_megabytes():,.0f}",
                f"{result.tidy().estimate[0]:.5f}",
                f"{result.pvalue:.4f}",
            )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [10, 30, 100])

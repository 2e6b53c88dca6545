"""A pass over the partitions of a Dask DataFrame, and the sum of what they give."""

import contextlib
import functools
import itertools
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..dtypes import as_days, normalise
from ..engine.blas import one_blas_thread
from ..engine.progress import Progress
from ..engine.ranges import Options
from ..engine.workers import is_open
from ..errors import FRTError

_FAN_IN = 8


def is_partitioned(data: Any) -> bool:
    """Tell a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def empty_like(data: Any) -> pd.DataFrame:
    """Give a table with the columns and dtypes of a Dask DataFrame, and no rows."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def with_whole_clusters(data: Any, names: Sequence[str]) -> Any:
    """Move each cluster's rows into one partition."""
    # Dask's shuffle adds columns of its own, whose names must not be the user's.
    aliases = {name: f"column {j}" for j, name in enumerate(data.columns)}
    keys = [alias for name, alias in aliases.items() if str(name) in names]
    renamed = _renamed(data, list(aliases.values()))
    meta = empty_like(renamed).assign(cluster=0)
    keyed = renamed.map_partitions(_with_cluster_key, keys, meta=meta)
    moved = keyed.shuffle("cluster", ignore_index=True)
    return _renamed(moved[list(aliases.values())], list(aliases))


def _with_cluster_key(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Hash the clusters' labels by value, since partitions may store them in other types."""
    labels = {}
    for name in names:
        column = pd.Series(rows[name].array)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        column = normalise(column, name)
        column = as_days(column).round(6) if column.dtype.kind in "mM" else column
        is_number = column.dtype.kind in "biuf"
        labels[name] = column.astype(float) + 0.0 if is_number else column.astype(str)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(labels), index=False)
    return rows.assign(cluster=(hashes.to_numpy() >> np.uint64(12)).astype(np.int64))


def _renamed(data: Any, names: list[Any]) -> Any:
    rename = functools.partial(pd.DataFrame.set_axis, labels=names, axis=1)
    return data.map_partitions(rename, meta=rename(empty_like(data)))


def _added(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)


def _visit(
    task: Callable[[pd.DataFrame, int], Any],
    rows: pd.DataFrame,
    place: int,
    expected: int | None,
) -> tuple[Any, int]:
    """Run a task on the rows, sorted by their hashes; also give the sum of those.

    A merge or a shuffle gives the rows in another order each time that it is computed.
    """
    hashes = pd.util.hash_pandas_object(rows, index=False).to_numpy()
    fingerprint = int(hashes.sum())
    if expected not in (None, fingerprint):
        raise FRTError(
            "The rows of the Dask DataFrame changed between two passes over it, so the sums "
            "would not match. Its files were rewritten, or a step is random, as sample() is "
            "without random_state=. Fix the rows first, with data.persist() or "
            "data.to_parquet()."
        )
    with one_blas_thread():
        return task(rows.take(hashes.argsort()), place), fingerprint


class Passes:
    """Runs tasks on the user's workers, or on Dask's default scheduler.

    Each pass must see the rows that the first one saw, which left their `fingerprints`.
    """

    def __init__(
        self, data: Any, options: Options, fingerprints: Sequence[int] = ()
    ) -> None:
        self._data, self._options = data, options
        self._fingerprints = fingerprints

    def __reduce__(self) -> tuple[Any, ...]:
        options = Options(None, self._options.progress)
        return Passes, (self._data, options, self._fingerprints)

    def run(
        self,
        task: Callable[[pd.DataFrame, int], Any],
        merge: Callable[..., Any] = _added,
    ) -> Any:
        """Merge ``task(rows, place)`` over the partitions, in an order that is fixed."""
        import dask

        shared = dask.delayed(task, traverse=False, pure=False)
        pieces = itertools.zip_longest(self._data.to_delayed(), self._fingerprints)
        leaves = [
            dask.delayed(_visit)(shared, rows, place, expected)
            for place, (rows, expected) in enumerate(pieces)
        ]
        level, marks = ([leaf[j] for leaf in leaves] for j in (0, 1))
        while len(level) > 1:
            tops = range(0, len(level), _FAN_IN)
            level = [dask.delayed(merge)(*level[top : top + _FAN_IN]) for top in tops]
        progress = Progress(self._options.progress, "partitions")
        progress.begin(len(marks))
        try:
            result, *self._fingerprints = self._compute(level[0], marks, progress)
        finally:
            progress.close()
        return result

    def _compute(self, total: Any, marks: list[Any], progress: Progress) -> Any:
        import dask

        # Without the module there can be no client, and it need not be installed.
        workers, distributed = self._options.workers, sys.modules.get("distributed")
        if workers is None or not is_open(workers):
            workers = None
            with contextlib.suppress(ValueError):
                workers = distributed and distributed.default_client()
        if distributed is not None and isinstance(workers, distributed.Client):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                result, *futures = workers.compute([total, *marks])
            try:
                for future in distributed.as_completed(futures, loop=workers.loop):
                    future.result()
                    progress.advance(1)
                return workers.gather([result, *futures])
            finally:
                workers.cancel([result, *futures])
        keys = {mark.key for mark in marks}
        options: dict[str, Any] = {"scheduler": workers}
        if workers is None or isinstance(workers, int):
            options = {"scheduler": "threads", "num_workers": workers}
        # The hooks are start, start_state, pretask, posttask and finish. Given here, and
        # not by a `with` block, they see no other thread's tasks.
        hooks = None, None, None, lambda key, *_: progress.advance(key in keys), None
        return dask.compute(total, *marks, callbacks=[hooks], **options)

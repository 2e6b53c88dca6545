"""A pass over the partitions of a Dask DataFrame, and the sum of what they give."""

import contextlib
import functools
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..engine.blas import one_blas_thread
from ..engine.progress import Progress
from ..engine.ranges import Options
from ..engine.workers import is_open

_FAN_IN, _PLACE = 8, "__place_in_the_data__"


def is_partitioned(data: Any) -> bool:
    """Tell a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def empty_like(data: Any) -> pd.DataFrame:
    """Give a table with the columns and dtypes of a Dask DataFrame, and no rows."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def _numbered(rows: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
    first = 0 if partition_info is None else partition_info["number"] << 32
    return rows.assign(**{_PLACE: first + np.arange(len(rows))})


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values(_PLACE).drop(columns=_PLACE)


def with_whole_clusters(data: Any, names: Sequence[str]) -> Any:
    """Move each cluster's rows into one partition, in an order that timing cannot change."""
    numbered = data.map_partitions(_numbered, meta=_numbered(empty_like(data)))
    moved = numbered.shuffle(list(names), ignore_index=True)
    return moved.map_partitions(_in_order, meta=empty_like(data))


def _added(*parts: Any) -> Any:
    return functools.reduce(operator.add, parts)


def _visit(
    task: Callable[[pd.DataFrame, int], Any], rows: pd.DataFrame, place: int
) -> Any:
    with one_blas_thread():
        return task(rows, place)


def _finished(_: Any) -> None:
    """Mark a partition as done, without holding its result."""


class Passes:
    """Runs tasks on the user's workers, or on Dask's default scheduler."""

    def __init__(self, data: Any, options: Options) -> None:
        self._data, self._options = data, options

    def __reduce__(self) -> tuple[Any, ...]:
        return Passes, (self._data, Options(None, self._options.progress))

    def run(
        self,
        task: Callable[[pd.DataFrame, int], Any],
        merge: Callable[..., Any] = _added,
    ) -> Any:
        """Merge ``task(rows, place)`` over the partitions, in an order that is fixed."""
        import dask

        shared = dask.delayed(task, traverse=False, pure=False)
        pieces = enumerate(self._data.to_delayed())
        level = [dask.delayed(_visit)(shared, rows, place) for place, rows in pieces]
        marks = [dask.delayed(_finished)(leaf) for leaf in level]
        while len(level) > 1:
            tops = range(0, len(level), _FAN_IN)
            level = [dask.delayed(merge)(*level[top : top + _FAN_IN]) for top in tops]
        progress = Progress(self._options.progress, "partitions")
        progress.begin(len(marks))
        try:
            return self._compute(level[0], marks, progress)
        finally:
            progress.close()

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
                return result.result()
            finally:
                workers.cancel([result, *futures])
        keys = {mark.key for mark in marks}
        options: dict[str, Any] = {"scheduler": workers}
        if workers is None or isinstance(workers, int):
            options = {"scheduler": "threads", "num_workers": workers}
        # The hooks are start, start_state, pretask, posttask and finish. Given here, and
        # not by a `with` block, they see no other thread's tasks.
        hooks = None, None, None, lambda key, *_: progress.advance(key in keys), None
        return dask.compute(total, *marks, callbacks=[hooks], **options)[0]

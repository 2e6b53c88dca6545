"""Where ranges of replicates run: this thread, a thread pool, an executor or Dask."""

import contextlib
import pickle
import sys
import threading
import uuid
import warnings
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from ..arguments import whole_number
from ..errors import FRTError
from ..kernels.workspace import Workspace
from ..machine import usable_cores
from .blas import one_blas_thread

if TYPE_CHECKING:
    from distributed import Client

Workers: TypeAlias = "int | Executor | Client | None"
# Computes something about the replicates from `first` on, `size` of them.
Task = Callable[[int, int, Workspace], Any]
Ranges = list[tuple[int, int]]


def dumps(value: Any) -> bytes:
    """Pickle, lambdas and all."""
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise FRTError(
            f"The test cannot be pickled ({error}). Its statistic, draws and formula "
            "must not hold open files, locks or connections."
        ) from error


def _is_dask(workers: Any) -> bool:
    return any(
        c.__module__ == "distributed.client" and c.__name__ == "Client"
        for c in type(workers).__mro__
    )


def check_workers(workers: Any) -> Any:
    """Require None, a thread count, an executor or a Dask client."""
    if workers is None or isinstance(workers, Executor) or _is_dask(workers):
        if not is_open(workers):
            raise FRTError(
                "The executor or client in workers= is shut down. Start a new one."
            )
        return workers
    try:
        return whole_number("workers", workers)
    except FRTError:
        raise FRTError(
            "workers= must be a number of threads (at least 1), a concurrent.futures."
            f"Executor, a Dask Client, or None for all cores, not {workers!r}."
        ) from None


def is_open(workers: Any) -> bool:
    """Tell whether an executor or client still takes work."""
    if _is_dask(workers):
        return bool(workers.status == "running")
    flags = getattr(workers, "_flags", None)  # loky keeps its state apart.
    states = [
        getattr(workers, name, False) for name in ("_shutdown", "_shutdown_thread")
    ]
    states.append(getattr(flags, "shutdown", False))
    return not any(state is True for state in states) and not getattr(
        workers, "_broken", False
    )


def _in_dask_task() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


class Pool(ABC):
    """Runs ranges `slots` at a time, and accepts a `backlog` of them."""

    slots: int
    backlog: int

    def load(self, task: Task) -> None:
        """Take the task that later ranges belong to."""
        self._task: Any = task

    @abstractmethod
    def submit(self, ranges: Ranges) -> Any:
        """Start on some ranges; give a future."""

    def collect(self, future: Any, ranges: Ranges) -> list[Any]:
        """Wait for a future."""
        return future.result()

    def close(self) -> None:  # noqa: B027
        """Stop what is still running, and leave the user's workers as they are."""


class Threads(Pool):
    """Kernels release the GIL, so plain threads scale, and are safe to fork from."""

    def __init__(self, count: int, executor: Executor | None = None) -> None:
        self.slots, self.backlog = count, 4 * count
        self._own = (
            ThreadPoolExecutor(count, "frtformula") if executor is None else None
        )
        self._executor: Any = executor or self._own
        self._stop, self._local = threading.Event(), threading.local()

    def _run(self, task: Task, ranges: Ranges) -> list[Any]:
        if not hasattr(self._local, "work"):
            self._local.work = Workspace(self._stop)
        return [task(first, size, self._local.work) for first, size in ranges]

    def submit(self, ranges: Ranges) -> Any:
        return self._executor.submit(self._run, self._task, ranges)

    def close(self) -> None:
        self._stop.set()
        if self._own is not None:
            self._own.shutdown(cancel_futures=True)


def _run_elsewhere(task: Task, ranges: Ranges) -> list[Any]:
    work = Workspace()
    with one_blas_thread():
        return [task(first, size, work) for first, size in ranges]


# In a worker process: the last few tasks that it was sent.
_received: OrderedDict[str, Task] = OrderedDict()


def _run_received(
    token: str, payload: bytes | None, ranges: Ranges
) -> list[Any] | None:
    task = _received.get(token)
    if task is None:
        if payload is None:
            return None
        task = _received[token] = pickle.loads(payload)
        while len(_received) > 2:
            _received.popitem(last=False)
    return _run_elsewhere(task, ranges)


class Processes(Pool):
    """Any executor. The task goes with the first ranges, then only to who lacks it."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.slots = getattr(executor, "_max_workers", None) or usable_cores()
        self.backlog = 4 * self.slots

    def load(self, task: Task) -> None:
        self._token = uuid.uuid4().hex
        self._payload = dumps(task)
        self._copies = self.slots

    def submit(self, ranges: Ranges) -> Any:
        self._copies -= 1
        payload = self._payload if self._copies >= 0 else None
        return self._executor.submit(_run_received, self._token, payload, ranges)

    def collect(self, future: Any, ranges: Ranges) -> list[Any]:
        """Wait for a future, and ask again if its worker did not have the task."""
        if (results := future.result()) is None:
            again = self._executor.submit(
                _run_received, self._token, self._payload, ranges
            )
            results = again.result()
        return results


class Dask(Pool):
    """A Dask client. The scheduler keeps the task, so a lost worker loses nothing."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.slots = max(sum(client.nthreads().values()), 2)
        # An adaptive cluster grows only as far as the work that its scheduler can see.
        self.backlog = max(4 * self.slots, 4096)
        self._exit = contextlib.ExitStack()
        if _in_dask_task():
            from distributed import worker_client

            # This gives up the task's thread, which the ranges may need.
            self._exit.enter_context(worker_client())

    def load(self, task: Task) -> None:
        with warnings.catch_warnings():
            # Dask suggests scatter, whose data would die with the workers holding it.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._task = self._client.submit(pickle.loads, dumps(task), pure=False)

    def submit(self, ranges: Ranges) -> Any:
        return self._client.submit(_run_elsewhere, self._task, ranges, pure=False)

    def close(self) -> None:
        """Let the cluster forget the task."""
        self._task = None
        self._exit.close()


def open_pool(workers: Any, calls_user: bool) -> Pool | None:
    """Choose where to run; None means in the calling thread."""
    if workers is None or not is_open(workers):
        workers = 1 if calls_user or _in_dask_task() else usable_cores()
    if isinstance(workers, int):
        return Threads(workers) if workers > 1 else None
    if isinstance(workers, ThreadPoolExecutor):
        return Threads(getattr(workers, "_max_workers", usable_cores()), workers)
    return Dask(workers) if _is_dask(workers) else Processes(workers)

"""Hold BLAS to one thread while a test runs, and then put it back."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl
from threadpoolctl import ThreadpoolController


class _Hold:
    """A setting of the whole process: the first in sets it, the last out restores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None

    def take(self) -> None:
        with self.lock:
            if not self.holders:
                self.limiter = _libraries(per_thread=False).limit(limits=1)
                _let_go()
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders = max(self.holders - 1, 0)
            if not self.holders and self.limiter is not None:
                self.limiter.restore_original_limits()
                self.limiter = None
                _let_go()

    def forget_other_threads(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.release()


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.forget_other_threads)


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _libraries(per_thread: bool) -> Any:
    """Select the libraries whose limit is each thread's own, or the others."""
    paths = []
    for library in _controller().lib_controllers:
        is_local = hasattr(threadpoolctl, "CONTROLLING_THREAD_OWNERSHIP") and (
            library.internal_api == "mkl"
            or getattr(library, "threading_layer", "") == "openmp"
        )
        if is_local == per_thread:
            paths.append(library.filepath)
    return _controller().select(filepath=paths)


def _let_go() -> None:
    # From threadpoolctl 3.8, only the thread that set a limit may change it, until that
    # thread leaves a `with` block. An empty one lets another thread restore the limit.
    with _controller().select(filepath=[]).limit():
        pass


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS's spinning threads off the workers' cores, and its sums in one order."""
    _hold.take()
    try:
        with _libraries(per_thread=True).limit(limits=1):
            yield
    finally:
        _hold.release()

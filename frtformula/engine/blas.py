"""Hold BLAS to one thread while a test runs, and then put it back."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


class _Hold:
    """The setting is the whole process's: the first in sets it, the last out restores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(_Hold.__init__, _hold))


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS's spinning threads off the workers' cores, and its sums in one order."""
    with _hold.lock:
        if not _hold.holders:
            _hold.limiter = _controller().limit(limits=1)
        _hold.holders += 1
    try:
        yield
    finally:
        with _hold.lock:
            _hold.holders = max(_hold.holders - 1, 0)
            if not _hold.holders and _hold.limiter is not None:
                _hold.limiter.restore_original_limits()

"""Scratch arrays that one thread reuses from tile to tile."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from .lanes import aligned

# The most normals that a thread keeps for sharing: 64 MiB.
_SHARED = 2**24


class Stopped(Exception):  # noqa: N818
    """The run was interrupted, and this thread should give up its work."""


class Workspace:
    """Buffers by name, and the flag that ends a run early."""

    def __init__(self, stop: threading.Event | None = None) -> None:
        self._stop = stop or threading.Event()
        self._memory: dict[Any, np.ndarray] = {}
        self._views: dict[Any, np.ndarray] = {}
        self._shared: dict[Any, np.ndarray] | None = None
        self._shared_size = 0
        self.pages: dict[
            Any, np.ndarray
        ] = {}  # Of replicates that the next batch may share.

    def array(
        self, name: Any, shape: tuple[int, ...], dtype: type = np.float64
    ) -> np.ndarray:
        """Lend an uninitialised array, valid until `name` is asked for again."""
        view = self._views.get((name, shape, dtype))
        if view is None:
            size = math.prod(shape)
            memory = self._memory.get((name, dtype))
            if memory is None or len(memory) < size:
                memory = self._memory[name, dtype] = aligned((size,), dtype)
            view = self._views[name, shape, dtype] = memory[:size].reshape(shape)
        return view

    @contextlib.contextmanager
    def sharing_noise(self) -> Iterator[None]:
        """Keep the noise that is drawn, for further passes over the same replicates."""
        self._shared, self._shared_size = {}, 0
        try:
            yield
        finally:
            self._shared = None

    def noise(
        self, place: tuple[int, ...], shape: tuple[int, ...]
    ) -> tuple[np.ndarray, bool]:
        """Lend room for the normals at a `place`; say whether they must be drawn."""
        shared = self._shared
        if shared is not None and (place, shape) in shared:
            return shared[place, shape], False
        if shared is None or self._shared_size + math.prod(shape) > _SHARED:
            return self.array("noise", (shape[0], 1, *shape[2:]), np.float32), True
        self._shared_size += math.prod(shape)
        shared[place, shape] = self.array(("noise", len(shared)), shape, np.float32)
        return shared[place, shape], True

    def zeros(self, name: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Lend an array of zeros."""
        view = self.array(name, shape)
        view.fill(0.0)
        return view

    def check(self) -> None:
        """Raise `Stopped` if the run has been interrupted."""
        if self._stop.is_set():
            raise Stopped

"""How every kernel is compiled and cached."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from .cache import KernelCache

# Numba stamps a cache entry with the kernel's own file alone, and would keep stale
# code after a change to a helper in another file.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]

if hasattr(os, "register_at_fork"):
    # A child would inherit the lock of a compiling thread, but not the thread that is
    # to release it. So a fork waits until no thread is compiling.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _features() -> str:
    """Name the instructions that Numba compiles for."""
    if (own := numba.config.CPU_FEATURES) is not None:
        return own
    return get_host_cpu_features()


# AVX-512 has room for four sums of 16 doubles. They would fill all of AVX2's or NEON's.
HAS_WIDE_REGISTERS = "+avx512f" in _features()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, cached on disk where that is possible."""
    function.__qualname__ += f"_{_DIGEST}"
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        # Kernels never allocate, and threads would fight over reference counts.
        "_nrt": False,
    }
    dispatcher = numba.njit(**options)(function)
    # Numba raises RuntimeError if neither the install nor the user's cache is writable.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = KernelCache(function)
    return dispatcher

"""How every kernel is compiled and cached."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from .numba_internals import cache_on_disk, guard_forks, private_options

# Numba stamps a cache entry with the kernel's own file alone, and would keep stale
# code after a change to a helper in another file.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]

guard_forks()


def _features() -> str:
    """Name the instructions that Numba compiles for."""
    if (own := numba.config.CPU_FEATURES) is not None:
        return own
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every platform.
        return (
            binding.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
        )
    return ""


# AVX-512 has room for four sums of 16 doubles. They would fill all of AVX2's or NEON's.
HAS_WIDE_REGISTERS = "+avx512f" in _features()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, cached on disk where that is possible."""
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher = numba.njit(nogil=True, error_model="numpy", **private_options())(
        function
    )
    cache_on_disk(dispatcher)
    return dispatcher

"""All that is used of Numba beyond its public interface.

Each use is tried first. If Numba has changed, kernels get its default options, and are
compiled afresh in each process. That is slower, and gives the same results.

Numba's own cache is not the fallback. It numbers its files in the order of their arrival,
so two processes can take one number for two kernels. Here a file is named by what it holds.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numba

_CHECKSUM = hashlib.sha256().digest_size


def private_options() -> dict[str, bool]:
    """Turn off reference counts, which threads would fight over, and an unused wrapper."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        wanted = {"_nrt": False, "no_cfunc_wrapper": True}
        return {k: v for k, v in wanted.items() if hasattr(CPUTargetOptions, k)}
    return {}


def guard_forks() -> None:
    """Have a fork wait for any compilation, whose lock the child could never release."""
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.compiler_lock import global_compiler_lock as lock

        os.register_at_fork(
            before=lock.acquire,
            after_in_parent=lock.release,
            after_in_child=lock.release,
        )


def cache_on_disk(dispatcher: Any) -> None:
    """Keep a kernel's compiled code, if Numba allows it and some folder is writable."""
    with contextlib.suppress(Exception):
        from numba.core.caching import FunctionCache

        cache = FunctionCache(dispatcher.py_func)
        del cache._cache_file  # This fails if Numba keeps its files another way.
        cache._cache_file = _Files(Path(cache.cache_path) / cache._impl.filename_base)
        # Whatever goes wrong with a file, the kernel is compiled again.
        cache.load_overload = _quiet()(cache.load_overload)
        cache.save_overload = _quiet()(cache.save_overload)
        dispatcher._cache = cache


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with contextlib.suppress(Exception):
        yield


class _Files:
    """A file for each key, holding a checksum, the key and the code."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr((key, numba.__version__)).encode()).hexdigest()[:20]
        return self._stem.with_name(f"{self._stem.name}.{name}.nbc")

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, body = content[:_CHECKSUM], content[_CHECKSUM:]
        if hashlib.sha256(body).digest() != checksum:
            return None
        stored, code = pickle.loads(body)
        return code if stored == key else None

    def save(self, key: Any, code: Any) -> None:
        body = cloudpickle.dumps((key, code))
        draft = self._stem.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)

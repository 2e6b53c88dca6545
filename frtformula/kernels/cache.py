"""Compiled kernels on disk, safe from other processes and from damaged files.

Numba numbers its data files in the order of their arrival, and lists them in an index.
Two processes can then take one number for two signatures. Here a file is named by what
it holds, and there is no index.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM = hashlib.sha256().digest_size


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
        body, draft = (
            dumps((key, code)),
            self._stem.with_name(f"{uuid.uuid4().hex}.tmp"),
        )
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """Whatever goes wrong with a file, the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path) / self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

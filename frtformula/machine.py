"""The cores and memory that this process may use, in a container or outside one."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Yield this process's control groups, of version 1 or 2, and all above them."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_MOUNT / controllers / part for part in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """Read the limits in some files. No limit ("max" or -1), or no file, gives none."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for path in paths for word in path.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


@functools.cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _folders("cpu"):
        if limit := _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        ):
            quotas.append(math.ceil(limit[0] / limit[-1]))
    return min(quotas)


def usable_cores() -> int:
    """Count the cores that this process may keep busy."""
    if hasattr(os, "sched_getaffinity"):
        return int(min(len(os.sched_getaffinity(0)), _cpu_quota()))
    return os.cpu_count() or 1


@functools.cache
def usable_memory() -> int:
    """Give the bytes that this process may hold."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limits)

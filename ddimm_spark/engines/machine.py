"""The cores and the memory of this machine, or of the container that this process is in."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_CGROUP = Path("/sys/fs/cgroup")
_UNKNOWN_MEMORY = 1 << 62
_LARGEST_HEEDED = 31 << 20  # bytes; see M_MMAP_THRESHOLD in mallopt(3)


def cores_here() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _quota_of_cores() or cores)


def memory_here() -> int:
    """Give the bytes of memory that this machine or container has."""
    limit = _numbers("memory.max") or _numbers("memory/memory.limit_in_bytes")
    return min([_physical_memory(), *limit])


def memory_of_a_core(executor_cores: int | None) -> int:
    """Give one core's memory. A container's is its executor's alone, and a machine's is shared by all cores."""
    if memory_here() == _physical_memory():
        return memory_here() // cores_here()
    cores = executor_cores or int(os.environ.get("SPARK_EXECUTOR_CORES", "0"))  # Kubernetes sets it
    return memory_here() // (cores or _quota_of_cores() or 1)  # where nothing tells, refuse only what cannot fit


def _quota_of_cores() -> int | None:
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return math.ceil(quota[0] / quota[1]) if quota and quota[0] > 0 else None


def _physical_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _UNKNOWN_MEMORY


def _numbers(*files: str) -> list[int]:
    """Read the numbers in some files of the control group. There are none if one is absent, or says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for name in files for word in (_CGROUP / name).read_text().split()]
    return []


@cache
def reuse_freed_memory() -> None:
    """Make glibc keep freed arrays for reuse, so that the next ones do not pay for fresh pages.

    It keeps those up to the largest that it has seen freed, so it is shown the largest that it heeds. Other allocators
    lose nothing by this.
    """
    np.empty(_LARGEST_HEEDED, dtype=np.uint8)

"""What the stages need from an engine: a collection to map over, regroup and add up."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be limited
from threadpoolctl import ThreadpoolController

from ddimm_spark.sources.base import Source, Split

T = TypeVar("T")
U = TypeVar("U")

_GROUPS_A_TASK = 16


class Bag(ABC, Generic[T]):
    """Lazy, and in no particular order. `step` names the work for the progress lines."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Bag[U]: ...

    def map(self, function: Callable[[T], U]) -> Bag[U]:
        return self.flat_map(lambda item: (function(item),))

    @abstractmethod
    def by_key(self: Bag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        """Shuffle. What comes before is done once, however often the result is used."""

    @abstractmethod
    def kept(self, size: Callable[[T], int]) -> AbstractContextManager[Bag[T]]:
        """The same items, computed only once where they fit. `size` gives an item's bytes."""

    @abstractmethod
    def union(self, other: Bag[T]) -> Bag[T]: ...

    @abstractmethod
    def total(self, step: str) -> Any:
        """The `merge` of all items; None if there are none."""


class Engine(ABC):
    name: str
    workers: int

    @abstractmethod
    def spread(self, items: Sequence[T]) -> Bag[T]: ...

    @abstractmethod
    def memory_per_worker(self) -> int: ...

    def tasks_for_scores(self, n_groups: int) -> int:
        """Scores are small beside the data, so a task can hold those of several groups."""
        return max(min(n_groups, self.workers), n_groups // _GROUPS_A_TASK)

    def splits(self, source: Source, columns: Sequence[str], width: int) -> Bag[tuple[int, Split]]:
        return self.spread(list(enumerate(source.splits(columns, width))))

    @contextmanager
    def shipping(self, functions: Sequence[Callable[..., Any]]) -> Iterator[None]:
        """While this is open, the user's functions reach workers that cannot import them."""
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    return _libraries().limit(limits=count, user_api="blas")


def cores_here() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_here() -> int:
    """Bytes of memory on this machine, or in this container."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 1 << 62
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total

"""What the stages need from an engine: a collection to map over, regroup and add up."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be limited
from threadpoolctl import ThreadpoolController

from ddimm_spark.engines.machine import reuse_freed_memory
from ddimm_spark.plan.sizing import BYTES_A_VALUE, cell_bytes
from ddimm_spark.sources.base import Source, Split

T = TypeVar("T")
U = TypeVar("U")

_ITEMS_A_TASK = 16


class Bag(ABC, Generic[T]):
    """A lazy collection, in no particular order. A `step` names the work for the progress lines."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Bag[U]: ...

    def map(self, function: Callable[[T], U]) -> Bag[U]:
        return self.flat_map(lambda item: (function(item),))

    @abstractmethod
    def by_key(self: Bag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        """Shuffle values to their keys. What comes before is done only once, where the engine can keep it."""

    @abstractmethod
    def kept(self, size: Callable[[T], int]) -> AbstractContextManager[Bag[T]]:
        """The same items, computed only once where they fit. `size` gives an item's bytes."""

    @abstractmethod
    def union(self, other: Bag[T]) -> Bag[T]: ...

    @abstractmethod
    def collect(self, step: str) -> list[T]: ...

    @abstractmethod
    def total(self, step: str) -> Any:
        """The `merge` of all items; None if there are none."""

    def for_each(self, action: Callable[[T], None], step: str, on_driver: bool) -> None:
        """Do something with each item. If that must be `on_driver`, the items come to it a few at a time."""
        self.map(action).total(step)


class Engine(ABC):
    name: str
    workers: int  # at the start; a cluster may grow
    memory_per_worker: int
    cell_bytes = cell_bytes(None)
    on_one_machine = True
    shares_memory = False  # whether tasks see the driver's objects, with no copy

    @abstractmethod
    def spread(self, items: Sequence[T], n_bytes: int = 0) -> Bag[T]:
        """Make a bag of some items. `n_bytes` is the size of the data that they stand for."""

    def tasks(self, n_items: int | None, n_bytes: int = 0) -> int:
        """Count the tasks for some work. Each has a fixed cost, so little work goes only to the workers at hand.

        `n_items` is None for work that can be divided at will.
        """
        bytes_a_task = 2 * self.cell_bytes if self.on_one_machine else self.cell_bytes // 2
        rounds = math.ceil(max(n_bytes // bytes_a_task, (n_items or 0) // _ITEMS_A_TASK, 1) / self.workers)
        return rounds * self.workers if n_items is None else max(min(n_items, rounds * self.workers), 1)

    def splits(self, source: Source, columns: Sequence[str], width: int) -> Bag[tuple[int, Split]]:
        n_bytes = (source.n_rows or 0) * max(width, len(columns)) * BYTES_A_VALUE
        return self.spread(list(enumerate(source.splits(columns, width))), n_bytes)

    def for_two_readings(self, source: Source, columns: Sequence[str], width: int) -> Source:
        """The same data, for a job that will read some of these columns and then all of them."""
        return source

    @contextmanager
    def shipping(self, functions: Sequence[Callable[..., Any]]) -> Iterator[None]:
        """While this is open, the user's functions reach workers that cannot import them."""
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def tuned_for_tasks(cores: int) -> AbstractContextManager[Any]:
    """While this is open, BLAS keeps to the cores of one task."""
    reuse_freed_memory()
    return _libraries().limit(limits=cores, user_api="blas")

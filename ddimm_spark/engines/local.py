"""The in-process engine: a thread pool. NumPy and Arrow release the interpreter lock."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, Generic

from ddimm_spark.arrays import merge
from ddimm_spark.engines.base import Bag, Engine, T, U, blas_threads
from ddimm_spark.engines.machine import cores_here, memory_here
from ddimm_spark.engines.progress import Progress

Task = Callable[[], Iterable[T]]

_KEPT_BYTES_A_WORKER = 1 << 30
_LEAST_BYTES_A_WORKER = 1 << 30  # a container may see all of its node's cores


class LocalEngine(Engine):
    name = "local"

    def __init__(self, workers: int | None, progress: Progress) -> None:
        self.workers = workers or max(min(cores_here(), memory_here() // _LEAST_BYTES_A_WORKER), 1)
        self.memory_per_worker, self.progress = memory_here() // self.workers, progress

    def spread(self, items: Sequence[T], n_bytes: int = 0) -> Bag[T]:
        return _LocalBag(self, [partial(iter, (item,)) for item in items])

    def run(self, tasks: Sequence[Task[T]], finish: Callable[[Iterable[T]], U], step: str) -> Iterator[U]:
        """Results in the order of the tasks, so that sums and the first error are the same every time."""
        with blas_threads(1):
            pool = ThreadPoolExecutor(self.workers)
            try:
                run = pool.map if min(len(tasks), self.workers) > 1 else map
                for done, result in enumerate(run(lambda task: finish(task()), tasks), start=1):
                    self.progress.update(step, done, len(tasks))
                    yield result
            finally:
                pool.shutdown(cancel_futures=True)


class _LocalBag(Bag[T]):
    def __init__(self, engine: LocalEngine, tasks: list[Task[T]]) -> None:
        self.engine, self.tasks = engine, tasks

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Bag[U]:
        def mapped(task: Task[T]) -> Iterator[U]:
            return (result for item in task() for result in function(item))

        return _LocalBag(self.engine, [partial(mapped, task) for task in self.tasks])

    def by_key(self: _LocalBag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        found: dict[int, list[U]] = {}
        for pairs in self.engine.run(self.tasks, list, step):
            for key, value in pairs:
                found.setdefault(key, []).append(value)
        return self.engine.spread(sorted(found.items()))

    @contextmanager
    def kept(self, size: Callable[[T], int]) -> Iterator[Bag[T]]:
        allowance = _Allowance(min(_KEPT_BYTES_A_WORKER * self.engine.workers, memory_here() // 2))
        tasks: list[Task[T]] = [_KeptTask(task, size, allowance) for task in self.tasks]
        self.tasks = tasks  # so that this bag does not hold on to what the items were made from
        yield _LocalBag(self.engine, tasks)

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, _LocalBag)
        return _LocalBag(self.engine, self.tasks + other.tasks)

    def collect(self, step: str) -> list[T]:
        return [item for items in self.engine.run(self.tasks, list, step) for item in items]

    def total(self, step: str) -> Any:
        def added(items: Iterable[Any]) -> Any:
            return reduce(merge, items, None)

        return added(self.engine.run(self.tasks, added, step))


class _Allowance:
    def __init__(self, n_bytes: int) -> None:
        self.left, self.lock = n_bytes, threading.Lock()

    def grants(self, n_bytes: int) -> bool:
        with self.lock:
            fits = n_bytes <= self.left
            self.left -= n_bytes if fits else 0
        return fits


class _KeptTask(Generic[T]):
    """Once its items have all been made and have fitted, it forgets how to make them."""

    def __init__(self, task: Task[T], size: Callable[[T], int], allowance: _Allowance) -> None:
        self.task, self.size, self.allowance, self.tried = task, size, allowance, False

    def __call__(self) -> Iterator[T]:
        items: list[T] | None = None if self.tried else []
        self.tried = True
        for item in self.task():
            if items is not None:
                items = [*items, item] if self.allowance.grants(self.size(item)) else None
            yield item
        if items is not None:
            self.task = partial(iter, items)

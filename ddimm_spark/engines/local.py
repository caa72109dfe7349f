"""The in-process engine: a thread pool. NumPy and Arrow release the interpreter lock."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, Generic

from ddimm_spark.arrays import merge
from ddimm_spark.engines.base import Bag, Engine, T, U, tuned_for_tasks
from ddimm_spark.engines.machine import cores_here, memory_here
from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spilling import Memory, Stored
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.parsed import ParsedOnce

Task = Callable[[], Iterable[T]]

_KEPT_BYTES_A_WORKER = 768 << 20
_LEAST_BYTES_A_WORKER = 1 << 30  # a container may see all of its node's cores


class LocalEngine(Engine):
    name = "local"
    shares_memory = True

    def __init__(self, workers: int | None, progress: Progress) -> None:
        self.workers = workers or max(min(cores_here(), memory_here() // _LEAST_BYTES_A_WORKER), 1)
        self.memory_per_worker = memory_here() // self.workers
        self.progress = progress
        self.memory = Memory(min(_KEPT_BYTES_A_WORKER * self.workers, memory_here() // 3))

    def spread(self, items: Sequence[T], n_bytes: int = 0) -> Bag[T]:
        return _LocalBag(self, [partial(iter, (item,)) for item in items])

    def for_two_readings(self, source: Source, columns: Sequence[str], width: int) -> Source:
        return source if source.columnar else ParsedOnce(source, columns, width, self.memory.held)

    def run(self, tasks: Sequence[Task[T]], finish: Callable[[Iterable[T]], U], step: str) -> Iterator[U]:
        """Run tasks, and give their results in order, so that sums and the first error are always the same."""
        with tuned_for_tasks(1):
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

        tasks = [part for task in self.tasks for part in (task.parts if isinstance(task, _KeptTask) else [task])]
        return _LocalBag(self.engine, [partial(mapped, task) for task in tasks])

    def by_key(self: _LocalBag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        def store(pairs: Iterable[tuple[int, U]]) -> list[tuple[int, Stored]]:
            return [(key, self.engine.memory.stored(value)) for key, value in pairs]

        by_key: dict[int, list[Stored]] = {}
        for pairs in self.engine.run(self.tasks, store, step):
            for key, stored in pairs:
                by_key.setdefault(key, []).append(stored)
        return self.engine.spread(sorted(by_key.items())).map(lambda item: (item[0], [stored() for stored in item[1]]))

    @contextmanager
    def kept(self, size: Callable[[T], int]) -> Iterator[Bag[T]]:
        tasks: list[Task[T]] = [_KeptTask(task, size, self.engine.memory) for task in self.tasks]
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


class _KeptTask(Generic[T]):
    """A task that keeps its items. Once all have been made and have fitted, it forgets how to make them."""

    def __init__(self, task: Task[T], size: Callable[[T], int], memory: Memory) -> None:
        self.task, self.size, self.memory, self.tried = task, size, memory, False
        self.held: list[Stored] | None = None

    @property
    def parts(self) -> list[Task[T]]:
        """The task itself, or once it holds its items a task for each, which can go to another worker."""
        return [self] if self.held is None else [partial(_alone, stored) for stored in self.held]

    def __call__(self) -> Iterator[T]:
        held: list[Stored] | None = None if self.tried else []
        self.tried = True
        for item in self.task():
            if held is not None:
                stored = self.memory.held(item, self.size(item))
                held = None if stored is None else [*held, stored]
            yield item
        if held is not None:
            self.held = held
            self.task = lambda: (stored() for stored in held)


def _alone(stored: Stored) -> list[Any]:
    return [stored()]

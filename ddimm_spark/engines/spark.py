"""The Spark engine: each stage is one mapPartitions over an RDD of packed items (see `_SparkBag._applied`)."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

from pyspark import RDD, SparkContext, StorageLevel, TaskContext, cloudpickle

from ddimm_spark.arrays import merge
from ddimm_spark.engines import cluster
from ddimm_spark.engines.base import Bag, Engine, T, U, blas_threads, memory_here
from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spark_frame import FrameSource
from ddimm_spark.errors import DDIMMError, first_line
from ddimm_spark.sources.base import Source, Split

Step = Callable[[Iterable[Any]], Iterable[Any]]

_ITEMS_A_TASK = 8
_MOST_SUMS_COLLECTED = 16
_SECONDS_BETWEEN_LOOKS = 0.5


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, context: SparkContext, progress: Progress) -> None:
        self.context, self.progress = context, progress
        self._memory = memory_here() // self.context.defaultParallelism
        if not cluster.is_local(self.context.master or ""):
            with self.watching("checking the executors"):
                self._memory = cluster.check_executors(self.context)
        self.workers = self.context.defaultParallelism

    def memory_per_worker(self) -> int:
        return self._memory

    def spread(self, items: Sequence[T]) -> Bag[T]:
        # A task has a fixed cost, so few splits share few tasks; very many get a task for each handful.
        tasks = max(min(len(items), self.workers), len(items) // _ITEMS_A_TASK, 1)
        dealt = [item for first in range(tasks) for item in items[first::tasks]]
        return _SparkBag(self, self.context.parallelize(dealt, tasks))

    def splits(self, source: Source, columns: Sequence[str], width: int) -> Bag[tuple[int, Split]]:
        if isinstance(source, FrameSource):
            return _SparkBag(self, source.packed(columns, width))
        return super().splits(source, columns, width)

    @contextmanager
    def shipping(self, functions: Sequence[Callable[..., Any]]) -> Iterator[None]:
        modules = {sys.modules.get(getattr(getattr(f, "func", f), "__module__", "")) for f in functions}
        own = [module for module in modules if module is not None and _is_users(module)]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            try:
                cloudpickle.dumps(functions)
            except Exception as error:
                raise DDIMMError(f"Your function cannot be sent to executors: {first_line(error)}.") from None
            yield
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)

    @contextmanager
    def watching(self, step: str) -> Iterator[None]:
        """Show the progress of the Spark job inside, and reduce its failure to one line."""
        finished, tracker = threading.Event(), self.context.statusTracker()

        def watch() -> None:
            while not finished.wait(_SECONDS_BETWEEN_LOOKS):
                stages = [info for info in map(tracker.getStageInfo, tracker.getActiveStageIds()) if info]
                if stages:
                    self.progress.update(
                        step, sum(s.numCompletedTasks for s in stages), sum(s.numTasks for s in stages)
                    )

        watcher = threading.Thread(target=watch, daemon=True)
        if self.progress.shown:
            watcher.start()
        try:
            with cluster.plain_errors():
                yield
        finally:
            finished.set()
            if watcher.is_alive():
                watcher.join()


def _is_users(module: ModuleType) -> bool:
    """Whether it is a file of the user's, which executors cannot import, and is not sent to them already."""
    file = getattr(module, "__file__", None)
    installed = file is None or "-packages" in file or module.__name__.startswith("ddimm_spark")
    return not installed and module.__name__ not in cloudpickle.list_registry_pickle_by_value()


class _Failure(NamedTuple):
    """An error travels to the driver as a value. Raised, it would be retried and wrapped in a Java stack trace."""

    error: DDIMMError


def _guarded(
    steps: Sequence[Step], on_failure: Callable[[_Failure], Iterable[Any]], items: Iterable[Any]
) -> Iterator[Any]:
    """One partition's items through every step, with BLAS held to the task's cores."""
    task = TaskContext.get()
    try:
        with blas_threads(max(int(task.cpus()), 1) if task else 1):
            stream: Iterable[Any] = _raising(items)
            for step in steps:
                stream = step(stream)
            yield from stream
    except DDIMMError as error:
        yield from on_failure(_Failure(error))


def _raising(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        if isinstance(item, _Failure):
            raise item.error
        yield item


def _as_an_item(failure: _Failure) -> list[_Failure]:
    return [failure]


def _gathered(pairs: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, list[Any]]]:
    found: dict[int, list[Any]] = {}
    for key, value in pairs:
        if isinstance(value, _Failure):
            raise value.error
        found.setdefault(key, []).append(value)
    return ((key, found.pop(key)) for key in sorted(found))


def _added(items: Iterable[Any]) -> list[Any]:
    return [reduce(merge, items, None)]


def _merged(a: Any, b: Any) -> Any:
    failures = [value for value in (a, b) if isinstance(value, _Failure)]
    return failures[0] if failures else merge(a, b)


class _SparkBag(Bag[T]):
    def __init__(self, engine: SparkEngine, rdd: RDD[Any], steps: Sequence[Step] = ()) -> None:
        self.engine, self.rdd, self.steps = engine, rdd, steps

    def _applied(self, *more: Step, on_failure: Callable[[_Failure], Iterable[Any]] = _as_an_item) -> RDD[Any]:
        return self.rdd.mapPartitions(partial(_guarded, [*self.steps, *more], on_failure))

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Bag[U]:
        return _SparkBag(
            self.engine, self.rdd, [*self.steps, lambda items: (r for item in items for r in function(item))]
        )

    def by_key(self: _SparkBag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        # Every task downstream must hear of a failure, or it would solve, and store, cells that lack pieces.
        pairs = self._applied(on_failure=lambda failure: [(key, failure) for key in range(tasks)])
        return _SparkBag(self.engine, pairs.partitionBy(tasks, int), [_gathered])

    @contextmanager
    def kept(self, size: Callable[[T], int]) -> Iterator[Bag[T]]:
        if self.steps[:1] == [_gathered]:  # the shuffle's files are kept anyway
            yield self
            return
        cached = self._applied().persist(StorageLevel.MEMORY_AND_DISK)
        try:
            yield _SparkBag(self.engine, cached)
        finally:
            cached.unpersist()

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, _SparkBag)
        return _SparkBag(self.engine, self._applied().union(other._applied()))

    def total(self, step: str) -> Any:
        rdd = self._applied(_added)
        with self.engine.watching(step):
            if (
                rdd.getNumPartitions() > _MOST_SUMS_COLLECTED
            ):  # add up on the executors, so that few sums reach the driver
                total = rdd.treeAggregate(None, _merged, _merged, depth=3)
            else:
                total = reduce(_merged, rdd.collect(), None)
        return next(_raising([total]))

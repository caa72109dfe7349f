"""What the two Spark engines share. A bag is some rows of chunks, and the steps that a task will put them through."""

from __future__ import annotations

import math
import pickle
import sys
import tempfile
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial, reduce
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pyspark import TaskContext, cloudpickle

from ddimm_spark.arrays import merge
from ddimm_spark.engines.base import Bag, Engine, T, U, tuned_for_tasks
from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spark import package, parcels, staging
from ddimm_spark.engines.spark.frames import FrameSource
from ddimm_spark.engines.spark.parcels import Chunk
from ddimm_spark.errors import DDIMMError, first_line
from ddimm_spark.sources.base import Source, Split

Step = Callable[[Iterable[Any]], Iterable[Any]]
Task = Callable[[Iterable[Chunk]], Iterable[Chunk]]
Rows = Any  # an engine's own handle on chunks that are spread over tasks

_MOST_BYTES_SENT = 32 << 20  # with the job itself; more are staged
_MOST_SUMS_COLLECTED, _MOST_CHUNKS_A_SUM = 16, 8  # so the driver collects far less than Spark's default of 1 GB
_PARTS = 16
_SUMS_A_TASK = 16  # where they are added up on the executors


class RemoteEngine(Engine):
    name = "spark"

    def __init__(self, progress: Progress, resources: ExitStack) -> None:
        self.progress, self.resources = progress, resources
        self._folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))

    @property
    @abstractmethod
    def session(self) -> Any:
        """Give the session that makes DataFrames."""

    @abstractmethod
    def send(self, shares: Sequence[Sequence[Chunk]]) -> Rows:
        """Make rows with a task for each share."""

    @abstractmethod
    def stage(self, path: Path) -> staging.Reader:
        """Let the executors read this file until the job ends."""

    @abstractmethod
    def rows_of(self, frame: Any) -> tuple[Rows, int | None]:
        """Give the rows of a DataFrame of chunks, with its number of tasks if that can be known."""

    @abstractmethod
    def run(self, rows: Rows, task: Task) -> Rows: ...

    @abstractmethod
    def shuffle(self, rows: Rows, tasks: int) -> Rows:
        """Bring each chunk to its task."""

    @abstractmethod
    def union(self, first: Rows, second: Rows) -> Rows: ...

    @abstractmethod
    def collect(self, rows: Rows, task: Task, step: str) -> list[Chunk]: ...

    def fetched(self, rows: Rows, task: Task, step: str) -> Iterable[Chunk]:
        """Run a task on the rows, and bring back one task's output at a time where the engine can."""
        return self.collect(rows, task, step)

    @abstractmethod
    def cached(self, rows: Rows, task: Task) -> AbstractContextManager[Rows | None]:
        """Give the task's output as rows that are computed once, or None where the engine cannot keep them."""

    def spread(self, items: Sequence[T], n_bytes: int = 0) -> Bag[T]:
        tasks = self.tasks(len(items), n_bytes)
        path = self._folder / f"ddimm-{uuid.uuid4().hex}"
        spans = staging.write(items, path)
        if path.stat().st_size <= _MOST_BYTES_SENT:
            return self._dealt([staging.read(str(path), span) for span in spans], tasks).map(pickle.loads)
        return self._dealt(spans, tasks).map(partial(staging.item_at, self.stage(path)))

    def _dealt(self, items: Sequence[T], tasks: int) -> Bag[T]:
        shares = [list(parcels.packed(((task, item) for item in items[task::tasks]), task)) for task in range(tasks)]
        return _RemoteBag(self, self.send(shares), tasks)

    def splits(self, source: Source, columns: Sequence[str], width: int) -> Bag[tuple[int, Split]]:
        if isinstance(source, FrameSource) and not source.listable:
            return _RemoteBag(self, *self.rows_of(source.chunks))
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


def _is_users(module: ModuleType) -> bool:
    """Say whether a module is a file of the user's that executors cannot import, and that is not sent to them."""
    file = getattr(module, "__file__", None)
    installed = file is None or "-packages" in file or module.__name__.startswith("ddimm_spark")
    return not installed and module.__name__ not in cloudpickle.list_registry_pickle_by_value()


class _RemoteBag(Bag[T]):
    def __init__(self, engine: RemoteEngine, rows: Rows, tasks: int | None, steps: Sequence[Step] = ()) -> None:
        self.engine, self.rows, self.tasks, self.steps = engine, rows, tasks, steps

    def _then(self, step: Step) -> _RemoteBag[Any]:
        return _RemoteBag(self.engine, self.rows, self.tasks, [*self.steps, step])

    def _task(self, address: Step | None = None, receivers: int = 1) -> Task:
        """Make the function that a task runs. `address` puts before each item the task that it is bound for."""
        return partial(_run_task, [*self.steps, address or _in_place], receivers)

    def _shuffled(self, address: Step, tasks: int, receive: Step) -> _RemoteBag[Any]:
        sent = self.engine.run(self.rows, self._task(address, receivers=tasks))
        return _RemoteBag(self.engine, self.engine.shuffle(sent, tasks), tasks, [receive])

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Bag[U]:
        return self._then(partial(_flat_map, function))

    def by_key(self: _RemoteBag[tuple[int, U]], tasks: int, step: str) -> Bag[tuple[int, list[U]]]:
        return self._shuffled(partial(_by_key, tasks), tasks, _gathered)

    @contextmanager
    def kept(self, size: Callable[[T], int]) -> Iterator[Bag[T]]:
        if self.steps[:1] == [_gathered]:  # a shuffle is kept anyway
            yield self
            return
        with self.engine.cached(self.rows, self._task()) as rows:
            yield self if rows is None else _RemoteBag(self.engine, rows, self.tasks)

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, _RemoteBag)
        rows = self.engine.union(*(self.engine.run(bag.rows, bag._task()) for bag in (self, other)))
        return _RemoteBag(self.engine, rows, self.tasks and other.tasks and self.tasks + other.tasks)

    def collect(self, step: str) -> list[T]:
        return list(_raising(parcels.unpacked(self.engine.collect(self.rows, self._task(), step))))

    def for_each(self, action: Callable[[T], None], step: str, on_driver: bool) -> None:
        if not on_driver:
            return super().for_each(action, step, on_driver)
        for item in _raising(parcels.unpacked(self.engine.fetched(self.rows, self._task(), step))):
            action(item)
        return None

    def total(self, step: str) -> Any:
        """The driver adds up a few small sums. Many, or large ones, are first added up on the executors."""
        sums = self._then(_added)._in_at_most(_MOST_SUMS_COLLECTED)
        chunks = self.engine.collect(sums.rows, partial(_if_small, sums._task()), step)
        if _TOO_LARGE in chunks:  # even one such sum must come in parts, or copying it would fill Java's heap
            whole = sums._in_at_most(1)
            parts = self.engine.shuffle(self.engine.run(whole.rows, partial(_in_parts, whole._task())), _PARTS)
            chunks = self.engine.collect(parts, iter, step)
            if not parcels.are_whole(chunks):  # it was added up again meanwhile, in another order
                chunks = self.engine.collect(parts, iter, step)
        return reduce(merge, _raising(parcels.unpacked(chunks)), None)

    def _in_at_most(self, most: int) -> _RemoteBag[Any]:
        """Add up a bag that has one sum a task, until at most this many sums remain."""
        sums = self
        while sums.tasks is None or sums.tasks > most:
            tasks = math.ceil((sums.tasks or self.engine.workers) / _SUMS_A_TASK)
            sums = sums._shuffled(partial(_by_sender, tasks), tasks, _added)
        return sums


# The rest runs on the executors.


class _Failure(NamedTuple):
    """An error travels to the driver as a value. Raised, it would be retried and wrapped in a Java stack trace."""

    error: DDIMMError


_TOO_LARGE = Chunk(task=0, parcel="too large", place=0, of=0, data=b"")


def _run_task(steps: Sequence[Step], receivers: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Take one partition's items through every step, with BLAS held to the task's cores."""
    context = TaskContext.get()
    package.forget_zip_importers()
    try:
        with tuned_for_tasks(max(int(context.cpus()), 1) if context else 1):
            stream: Iterable[Any] = _raising(parcels.unpacked(chunks))
            for step in steps:
                stream = step(stream)
            yield from parcels.packed(stream)
    except DDIMMError as error:
        # Every task downstream must hear of it, or it would solve, and store, cells that lack pieces.
        yield from parcels.packed((task, _Failure(error)) for task in range(receivers))


def _raising(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        if isinstance(item, _Failure):
            raise item.error
        yield item


def _flat_map(function: Callable[[Any], Iterable[Any]], items: Iterable[Any]) -> Iterator[Any]:
    return (result for item in items for result in function(item))


def _in_place(items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    return ((0, item) for item in items)


def _by_key(tasks: int, pairs: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    return ((key % tasks, (key, value)) for key, value in pairs)


def _by_sender(tasks: int, items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    context = TaskContext.get()
    return ((context.partitionId() % tasks if context else 0, item) for item in items)


def _gathered(pairs: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, list[Any]]]:
    by_key: dict[int, list[Any]] = {}
    for key, value in pairs:
        by_key.setdefault(key, []).append(value)
    return ((key, by_key.pop(key)) for key in sorted(by_key))


def _added(items: Iterable[Any]) -> list[Any]:
    return [reduce(merge, items, None)]


def _if_small(task: Task, chunks: Iterable[Chunk]) -> list[Chunk]:
    output = list(task(chunks))
    return output if len(output) <= _MOST_CHUNKS_A_SUM else [_TOO_LARGE]


def _in_parts(task: Task, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    return (chunk._replace(task=chunk.place % _PARTS) for chunk in task(chunks))

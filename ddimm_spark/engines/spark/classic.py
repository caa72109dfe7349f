"""The classic Spark engine: each stage is one mapPartitions over an RDD of chunks."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from pyspark import RDD, Broadcast, SparkContext, StorageLevel
from pyspark.sql import SparkSession

from ddimm_spark.engines.machine import memory_here
from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spark import executors, staging
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.engines.spark.parcels import Chunk
from ddimm_spark.engines.spark.remote import RemoteEngine, Task

_HOW_TO_SEND = "Pass --py-files dist/ddimm_spark.zip (make dist builds it)."
_MOST_CHECKS = 64
_BROADCAST_BYTES = 32 << 20
_SECONDS_BETWEEN_LOOKS = 0.5


class ClassicEngine(RemoteEngine):
    def __init__(self, context: SparkContext, progress: Progress, resources: ExitStack) -> None:
        super().__init__(progress, resources)
        self.context = context
        self.on_one_machine = executors.is_local(context.master or "")
        self.memory_per_worker = memory_here() // context.defaultParallelism
        if not self.on_one_machine:
            look = executors.probe(context.getConf().get("spark.executor.cores", None))
            tasks = min(max(context.defaultParallelism, 2), _MOST_CHECKS)
            with self._watching("checking the executors"):
                reports = context.parallelize(range(tasks), tasks).map(look).collect()
            self.memory_per_worker = executors.check(reports, _HOW_TO_SEND)
        self.workers = context.defaultParallelism

    @property
    def session(self) -> SparkSession:
        return SparkSession.builder.getOrCreate()

    def send(self, shares: Sequence[Sequence[Chunk]]) -> RDD[Chunk]:
        return self.context.parallelize(shares, len(shares)).flatMap(iter)

    def stage(self, path: Path) -> staging.Reader:
        if self.on_one_machine:
            return partial(staging.read, str(path))
        with path.open("rb") as file, plain_errors():
            parts = [self.context.broadcast(part) for part in iter(partial(file.read, _BROADCAST_BYTES), b"")]
        for part in parts:
            self.resources.callback(part.destroy)
        return partial(_from_broadcasts, parts, _BROADCAST_BYTES)

    def rows_of(self, frame: Any) -> tuple[RDD[Chunk], int]:
        with plain_errors():
            return frame.rdd.map(Chunk._make), frame.rdd.getNumPartitions()

    def run(self, rows: RDD[Chunk], task: Task) -> RDD[Chunk]:
        return rows.mapPartitions(task)

    def shuffle(self, rows: RDD[Chunk], tasks: int) -> RDD[Chunk]:
        return rows.keyBy(lambda chunk: chunk.task).partitionBy(tasks, int).values()

    def union(self, first: RDD[Chunk], second: RDD[Chunk]) -> RDD[Chunk]:
        return first.union(second)

    def collect(self, rows: RDD[Chunk], task: Task, step: str) -> list[Chunk]:
        with self._watching(step):
            return self.run(rows, task).collect()

    def fetched(self, rows: RDD[Chunk], task: Task, step: str) -> Iterator[Chunk]:
        with self._watching(step):
            yield from self.run(rows, task).toLocalIterator()

    @contextmanager
    def cached(self, rows: RDD[Chunk], task: Task) -> Iterator[RDD[Chunk]]:
        kept = self.run(rows, task).persist(StorageLevel.MEMORY_AND_DISK)
        try:
            yield kept
        finally:
            kept.unpersist()

    @contextmanager
    def _watching(self, step: str) -> Iterator[None]:
        """Show the progress of the Spark job inside, and reduce its failure to one line."""
        finished = threading.Event()
        tracker = self.context.statusTracker()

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
            with plain_errors():
                yield
        finally:
            finished.set()
            if watcher.is_alive():
                watcher.join()


def _from_broadcasts(parts: Sequence[Broadcast[bytes]], size: int, span: staging.Span) -> bytes:
    reached = range(span.start // size, (span.stop - 1) // size + 1)
    return b"".join(parts[at].value[max(span.start - at * size, 0) : span.stop - at * size] for at in reached)

"""The Spark Connect engine: each stage is one mapInArrow over a DataFrame of chunks.

It uses no SparkContext, RDD or cache, and changes no setting. Without a cache, every query would repeat all the work
before it. So the first query to read a small shuffle also brings a copy back, from which later ones start.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spark import connection, parcels, staging
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.engines.spark.parcels import Chunk
from ddimm_spark.engines.spark.remote import RemoteEngine, Task

_MOST_BYTES_COPIED = 32 << 20
_COPY, _NO_COPY = -1, -2  # stand in for a chunk's task


@dataclass
class _Rows:
    frame: Any
    to_copy: int | None = None  # the number of tasks, for a shuffle that has not been read yet


class ConnectEngine(RemoteEngine):
    def __init__(self, session: Any, progress: Progress, resources: ExitStack) -> None:
        super().__init__(progress, resources)
        self._session = session
        self.workers, self.memory_per_worker, self.on_one_machine = connection.prepared(session)

    @property
    def session(self) -> Any:
        return self._session

    def send(self, shares: Sequence[Sequence[Chunk]]) -> _Rows:
        chunks = [chunk._replace(task=task) for task, share in enumerate(shares) for chunk in share]
        with plain_errors():
            frame = self.session.createDataFrame(pd.DataFrame(chunks, columns=Chunk._fields), parcels.SCHEMA)
        return _Rows(_by_task(frame, len(shares)))

    def stage(self, path: Path) -> staging.Reader:
        with plain_errors():
            self.session.addArtifacts(str(path), file=True)
        return partial(_from_artifact, path.name)

    def rows_of(self, frame: Any) -> tuple[_Rows, None]:
        return _Rows(frame), None

    def run(self, rows: _Rows, task: Task) -> _Rows:
        return _Rows(rows.frame.mapInArrow(partial(_on_batches, task), parcels.SCHEMA))

    def shuffle(self, rows: _Rows, tasks: int) -> _Rows:
        return _Rows(_by_task(rows.frame, tasks), to_copy=tasks)

    def union(self, first: _Rows, second: _Rows) -> _Rows:
        return _Rows(first.frame.union(second.frame))

    def collect(self, rows: _Rows, task: Task, step: str) -> list[Chunk]:
        if rows.to_copy is not None:
            return self._collect_with_copy(rows, rows.to_copy, task, step)
        with plain_errors(), self._watching(step):
            return list(map(Chunk._make, self.run(rows, task).frame.collect()))

    def _collect_with_copy(self, rows: _Rows, tasks: int, task: Task, step: str) -> list[Chunk]:
        """Run a task and keep a copy of its input, from which all later queries on these rows start."""
        rows.to_copy = None
        chunks = self.collect(rows, partial(_with_copies, task, _MOST_BYTES_COPIED // tasks), step)
        if not any(chunk.task == _NO_COPY for chunk in chunks):
            rows.frame = self.send(_copies(chunks, tasks)).frame
        return [chunk for chunk in chunks if chunk.task not in (_COPY, _NO_COPY)]

    def cached(self, rows: _Rows, task: Task) -> AbstractContextManager[None]:
        return nullcontext()

    @contextmanager
    def _watching(self, step: str) -> Iterator[None]:
        def update(stages: Any, **_: Any) -> None:
            if stages := list(stages or ()):
                self.progress.update(step, sum(s.num_completed_tasks for s in stages), sum(s.num_tasks for s in stages))

        with ExitStack() as stack:
            if hasattr(type(self.session), "registerProgressHandler"):  # since Spark 4
                self.session.registerProgressHandler(update)
                stack.callback(self.session.removeProgressHandler, update)
            yield


@cache
def _labels(tasks: int) -> list[int]:
    """Find for each task a number that Spark's hash sends to it. Otherwise some tasks would get several shares."""
    tried = tasks
    while True:
        reached, first = np.unique(_murmur3(np.arange(tried)) % tasks, return_index=True)
        if len(reached) == tasks:
            return first.tolist()
        tried *= 2


def _by_task(frame: Any, tasks: int) -> Any:
    labels = f"CAST(split('{','.join(map(str, _labels(tasks)))}', ',') AS ARRAY<INT>)"
    return frame.selectExpr(f"{labels}[task] AS label", "*").repartition(tasks, "label").drop("label")


def _murmur3(numbers: Any) -> Any:
    """Compute Spark's `hash` of 32-bit integers, which is MurmurHash3 with the seed 42."""

    def rotated(values: Any, bits: int) -> Any:
        return (values << bits) | (values >> (32 - bits))

    h = rotated(numbers.astype(np.uint32) * 0xCC9E2D51, 15) * 0x1B873593
    h = (rotated(h ^ 42, 13) * 5 + 0xE6546B64) ^ 4
    h = (h ^ (h >> 16)) * 0x85EBCA6B
    h = (h ^ (h >> 13)) * 0xC2B2AE35
    return (h ^ (h >> 16)).view(np.int32)


def _copies(chunks: Iterable[Chunk], tasks: int) -> list[list[Chunk]]:
    shares: list[list[Chunk]] = [[] for _ in range(tasks)]
    for copy in parcels.unpacked(chunk for chunk in chunks if chunk.task == _COPY):
        shares[copy.task].append(copy)
    return shares


# The rest runs on the executors.


def _on_batches(task: Task, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return parcels.to_batches(task(parcels.from_batches(batches)))


def _with_copies(task: Task, most_bytes: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Yield the task's output, and then its input if that is small."""
    rest = iter(chunks)
    first = []
    n_bytes = 0
    while n_bytes <= most_bytes and (chunk := next(rest, None)) is not None:
        first.append(chunk)
        n_bytes += len(chunk.data)
    yield from task(chain(first, rest))
    yield from parcels.packed([(_COPY, chunk) for chunk in first] if n_bytes <= most_bytes else [(_NO_COPY, None)])


def _from_artifact(name: str, span: staging.Span) -> bytes:
    return staging.read(import_module("pyspark").SparkFiles.get(name), span)

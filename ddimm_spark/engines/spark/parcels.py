"""Items travel through Java as parcels: pickled, and cut into chunks small enough for any of Spark's limits."""

from __future__ import annotations

import math
import pickle
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark import TaskContext, cloudpickle
from pyspark.sql.types import BinaryType, IntegerType, StringType, StructField, StructType

from ddimm_spark.errors import DDIMMError

_CHUNK_BYTES = 1 << 20
_BATCH_BYTES = 8 << 20


class Chunk(NamedTuple):
    task: int  # that it is bound for
    parcel: str
    place: int
    of: int  # chunks in the parcel
    data: bytes


_TYPES = [IntegerType(), StringType(), IntegerType(), IntegerType(), BinaryType()]
SCHEMA = StructType([StructField(name, kind) for name, kind in zip(Chunk._fields, _TYPES, strict=True)])
_ARROW_TYPES = [pa.int32(), pa.string(), pa.int32(), pa.int32(), pa.binary()]


def packed(addressed: Iterable[tuple[int, Any]], sender: int | None = None) -> Iterator[Chunk]:
    """Pack items, each given after the number of its task. The sender is by default the partition that this runs on.

    A parcel is named by its sender, its number and its content. So where Spark runs a task again, the chunks of both
    attempts fit together if they are of the same thing, and never otherwise.
    """
    if sender is None:
        sender = context.partitionId() if (context := TaskContext.get()) else 0
    for number, (task, item) in enumerate(addressed):
        data = cloudpickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        name = f"{sender}-{number}-{zlib.crc32(data):x}"
        count = math.ceil(len(data) / _CHUNK_BYTES)
        for place in range(count):
            yield Chunk(task, name, place, count, data[place * _CHUNK_BYTES : (place + 1) * _CHUNK_BYTES])


def unpacked(chunks: Iterable[Chunk]) -> Iterator[Any]:
    """Yield each item as soon as it is whole. Chunks may come in any order."""
    waiting: dict[str, dict[int, bytes]] = {}
    for chunk in chunks:
        waiting.setdefault(chunk.parcel, {})[chunk.place] = chunk.data
        if len(waiting[chunk.parcel]) == chunk.of:
            yield pickle.loads(b"".join(data for _, data in sorted(waiting.pop(chunk.parcel).items())))
    if waiting:
        raise DDIMMError("Spark lost part of a task's output, as when an executor goes. Run the job again.")


def are_whole(chunks: Sequence[Chunk]) -> bool:
    counts = Counter(chunk.parcel for chunk in chunks)
    return all(counts[chunk.parcel] == chunk.of for chunk in chunks)


def to_batches(chunks: Iterable[Chunk]) -> Iterator[pa.RecordBatch]:
    waiting, n_bytes = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        n_bytes += len(chunk.data)
        if n_bytes >= _BATCH_BYTES:
            yield _batch(waiting)
            waiting, n_bytes = [], 0
    if waiting:
        yield _batch(waiting)


def _batch(chunks: list[Chunk]) -> pa.RecordBatch:
    columns = map(pa.array, zip(*chunks, strict=True), _ARROW_TYPES)
    return pa.record_batch(list(columns), names=list(Chunk._fields))


def from_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
    for batch in batches:
        yield from map(Chunk, *(column.to_pylist() for column in batch.columns))

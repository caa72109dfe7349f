"""A Spark DataFrame as a source, classic or Connect. Its rows enter through mapInArrow as large packed tables."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import AnalysisException
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type
from pyspark.sql.types import TimestampType

from ddimm_spark.engines.spark import connection, package, parcels
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.errors import InputError, without_secrets
from ddimm_spark.sources.base import Source, Split, TableSplit

_SPLIT_RESPONSES = 1 << 19  # in one table that travels
_MOST_SPLITS_A_PARTITION = 1_000_000
_LOGS = ("_delta_log", ".hoodie", "metadata")

# Timestamps are taken in UTC, whatever the session's zone, as they are from Spark's own files.
_IN_UTC = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}


class FrameSource(Source):
    label, n_rows, columnar, listable = "the DataFrame", None, False, False

    def __init__(self, frame: Any) -> None:
        with plain_errors():
            if frame.isStreaming:
                raise InputError("A streaming DataFrame has no end. Write it to Parquet and pass the path.")
            self.frame, self.names, self._schema = frame, frame.columns, frame.schema
        if ".connect." in type(frame).__module__:
            connection.prepared(frame.sparkSession)

    @classmethod
    def of_parquet(cls, session: Any, uri: str) -> FrameSource:
        """For a file system that only Spark can reach."""
        with plain_errors():
            if logs := [log for log in _LOGS if _exists(session, f"{uri.rstrip('/')}/{log}")]:
                raise InputError(
                    f"{without_secrets(uri)} is a table with a log ({logs[0]}). Read it with Spark, and pass the "
                    "DataFrame."
                )
            return cls(session.read.parquet(uri))

    def _selected(self, columns: Sequence[str]) -> Any:
        return self.frame.select(*(f"`{name.replace('`', '``')}`" for name in columns))

    def _type(self, column: str) -> pa.DataType:
        kind = self._schema[column].dataType
        try:
            return to_arrow_type(kind, **_IN_UTC)  # type: ignore[arg-type]
        except TypeError:
            raise InputError(f"{column} has the type {kind.simpleString()}. Cast it to a number or text.") from None

    def _arrow_schema(self, columns: Sequence[str]) -> pa.Schema:
        return pa.schema([(name, self._type(name)) for name in columns])

    def types(self, column: str) -> set[pa.DataType]:
        return {self._type(column)}

    def may_be_missing(self, column: str) -> bool:
        return self._schema[column].nullable or not pa.types.is_integer(self._type(column))

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        return [split.table for split in _collected(self._chunks(self._selected(columns).limit(rows), columns, rows))]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        """For the local engine, which must bring the rows to this process."""
        return _collected(self.chunks(columns, width))

    def chunks(self, columns: Sequence[str], width: int) -> Any:
        """A DataFrame of the chunks of numbered splits."""
        return self._chunks(self._selected(columns), columns, max(_SPLIT_RESPONSES // width, 1))

    def _chunks(self, frame: Any, columns: Sequence[str], rows: int) -> Any:
        schema = self._arrow_schema(columns).serialize().to_pybytes()
        return frame.mapInArrow(partial(_as_chunks, schema, rows), parcels.SCHEMA)

    def transformed(self, function: Callable[[pa.Table], pa.Table], columns: Sequence[str], schema: pa.Schema) -> Any:
        """A DataFrame of the function's tables, which have this schema. Timestamps keep the kind that they had."""
        instants = {field.name for field in self._schema if isinstance(field.dataType, TimestampType)}
        fields = [field.with_type(_for_spark(field.type, field.name in instants)) for field in schema]
        before, after = (one.serialize().to_pybytes() for one in (self._arrow_schema(columns), pa.schema(fields)))
        kinds = from_arrow_schema(pa.schema(fields), prefer_timestamp_ntz=True)
        return self._selected(columns).mapInArrow(partial(_transformed, function, before, after), kinds)


def _exists(session: Any, uri: str) -> bool:
    try:
        session.read.format("binaryFile").load(uri).inputFiles()
    except AnalysisException:
        return False
    return True


def _collected(chunks: Any) -> list[TableSplit]:
    with plain_errors():
        return [split for _, split in parcels.unpacked(map(parcels.Chunk._make, chunks.collect()))]


def _for_spark(kind: pa.DataType, is_instant: bool) -> pa.DataType:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if is_instant else None)
    return kind


# The rest runs on the executors. Schemas reach them in Arrow's own format, which all its versions read.


def _tables(schema: bytes, rows: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Of about this many rows."""
    package.forget_zip_importers()
    wanted, waiting = pa.ipc.read_schema(pa.py_buffer(schema)), []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= rows:
            yield pa.Table.from_batches(waiting).cast(wanted)
            waiting = []
    if waiting:
        yield pa.Table.from_batches(waiting).cast(wanted)


def _as_chunks(schema: bytes, rows: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    context = TaskContext.get()
    first = context.partitionId() * _MOST_SPLITS_A_PARTITION if context else 0
    splits = enumerate(map(TableSplit, _tables(schema, rows, batches)), first)
    return parcels.to_batches(parcels.packed((0, split) for split in splits))


def _transformed(
    function: Callable[[pa.Table], pa.Table], before: bytes, after: bytes, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for table in _tables(before, 1, batches):
        yield from function(table).cast(pa.ipc.read_schema(pa.py_buffer(after))).to_batches()

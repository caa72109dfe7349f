"""A Spark DataFrame as a source, classic or Connect. It is evaluated once, since it may be costly or random.

Spark writes the columns that are needed to a scratch folder, and they are read from there as any Parquet is. Where
there is no such folder, its rows enter through mapInArrow as large packed tables, which Spark caches.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type
from pyspark.sql.types import TimestampType

from ddimm_spark.engines.choice import is_connect_frame
from ddimm_spark.engines.spark import connection, package, parcels, scratch
from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source, Split, TableSplit, spread_rows

_BYTES_A_TABLE = 16 << 20  # that travels
_MOST_SPLITS_A_PARTITION = 1_000_000
_NO_CACHE = (
    "ddimm: This Spark has no cache, so the DataFrame is evaluated in each pass, and must give the same rows each "
    "time. Name a folder with scratch= to have it evaluated once."
)
# Timestamps are taken in UTC, whatever the session's zone, as they are from Spark's own files.
_IN_UTC = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}


class FrameSource(Source):
    """A Spark DataFrame as a source. It is copied when rows are first asked for, and `resources` remove the copy."""

    label, n_rows, columnar, listable = "the DataFrame", None, False, False

    def __init__(self, frame: Any, options: Options, resources: ExitStack) -> None:
        with plain_errors():
            if frame.isStreaming:
                raise InputError("A streaming DataFrame has no end. Write it to Parquet and pass the path.")
            self.frame, self.names, self._schema = frame, frame.columns, frame.schema
        if is_connect_frame(frame):
            connection.prepared(frame.sparkSession)
        self._options, self._resources = options, resources
        self._evaluated: list[str] = []  # the columns of the copy
        self._files: Source | None = None
        self.chunks: Any = None  # without files: a DataFrame of the chunks of numbered splits
        self.is_lazy = False  # for `transformed`, which needs only a few rows now

    def types(self, column: str) -> set[pa.DataType]:
        return {self._type(column)}

    def may_be_missing(self, column: str) -> bool:
        if not pa.types.is_integer(self._type(column)):  # NaN and empty text are missing too
            return True
        return self._files.may_be_missing(column) if self._files else self._schema[column].nullable

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        if self.is_lazy:
            return [split.table for split in _collected(self._in_chunks(self._selected(columns).limit(rows), columns))]
        self._evaluate(columns)
        if self._files is not None:
            return self._files.head(columns, rows) if self._files.n_rows else []
        with plain_errors():
            first = [row.parcel for row in self.chunks.select("parcel").take(1)]
        splits = _collected(self.chunks.where(self.chunks["parcel"].isin(first)))
        return [part for split in splits for part in spread_rows(split.table.select(columns), rows)]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        """Give the copy's splits. Without files, the rows are brought to this process, as the local engine needs."""
        self._evaluate(columns)
        return _collected(self.chunks) if self._files is None else self._files.splits(columns, width)

    def _evaluate(self, columns: Sequence[str]) -> None:
        if set(columns) <= set(self._evaluated):
            return
        self._evaluated = list(dict.fromkeys([*columns, *(name for name in self._options.by if name in self.names)]))
        selected = self._selected(self._evaluated)
        schema = self._arrow_schema(self._evaluated)
        if (folder := scratch.folder_for(self.frame, self._options.scratch, self._resources)) is not None:
            self._files = scratch.written(selected, schema, folder, self.label)
            self.n_rows, self.columnar, self.listable = self._files.n_rows, True, True
        else:
            self.chunks = self._cached(self._in_chunks(selected, self._evaluated))

    def _cached(self, chunks: Any) -> Any:
        with suppress(Exception):  # serverless platforms refuse it, each in its own way
            self._resources.callback(chunks.persist().unpersist)
            return chunks
        logging.getLogger("ddimm_spark").warning(_NO_CACHE)
        return chunks

    def _selected(self, columns: Sequence[str]) -> Any:
        """Select columns under plain names, since parts of Spark take a dot for the way into a struct."""
        with plain_errors():
            return self.frame.select(*(f"`{name.replace('`', '``')}`" for name in columns)).toDF(
                *scratch.plain(columns)
            )

    def _type(self, column: str) -> pa.DataType:
        kind = self._schema[column].dataType
        try:
            return to_arrow_type(kind, **_IN_UTC)  # type: ignore[arg-type]
        except TypeError:
            raise InputError(f"{column} has the type {kind.simpleString()}. Cast it to a number or text.") from None

    def _arrow_schema(self, columns: Sequence[str]) -> pa.Schema:
        return pa.schema([(name, self._type(name)) for name in columns])

    def _in_chunks(self, selected: Any, columns: Sequence[str]) -> Any:
        schema = self._arrow_schema(columns).serialize().to_pybytes()
        return selected.mapInArrow(partial(_as_chunks, schema), parcels.SCHEMA)

    def transformed(self, function: Callable[[pa.Table], pa.Table], columns: Sequence[str], schema: pa.Schema) -> Any:
        """Give a DataFrame of the function's tables, which have this schema. Timestamps keep their kind."""
        instants = {field.name for field in self._schema if isinstance(field.dataType, TimestampType)}
        kinds = [_for_spark(field.type, field.name in instants) for field in schema]
        output = pa.schema(zip(scratch.plain(schema.names), kinds, strict=True))
        before, after = (one.serialize().to_pybytes() for one in (self._arrow_schema(columns), output))
        mapped = self._selected(columns).mapInArrow(
            partial(_transformed, function, before, after), from_arrow_schema(output, prefer_timestamp_ntz=True)
        )
        return mapped.toDF(*schema.names)


def _collected(chunks: Any) -> list[TableSplit]:
    with plain_errors():
        return [split for _, split in parcels.unpacked(map(parcels.Chunk._make, chunks.collect()))]


def _for_spark(kind: pa.DataType, is_instant: bool) -> pa.DataType:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if is_instant else None)
    return kind


# The rest runs on the executors. Schemas reach them in Arrow's own format, which all its versions read.


def _as(schema: bytes, table: pa.Table) -> pa.Table:
    wanted = pa.ipc.read_schema(pa.py_buffer(schema))
    return table.rename_columns(wanted.names).cast(wanted)


def _tables(schema: bytes, n_bytes: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join batches into tables of about `n_bytes` each."""
    package.forget_zip_importers()
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.get_total_buffer_size()) >= n_bytes:
            yield _as(schema, pa.Table.from_batches(waiting).combine_chunks())
            waiting, size = [], 0
    if waiting:
        yield _as(schema, pa.Table.from_batches(waiting).combine_chunks())


def _as_chunks(schema: bytes, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    context = TaskContext.get()
    first = context.partitionId() * _MOST_SPLITS_A_PARTITION if context else 0
    splits = enumerate(map(TableSplit, _tables(schema, _BYTES_A_TABLE, batches)), first)
    return parcels.to_batches(parcels.packed((0, split) for split in splits))


def _transformed(
    function: Callable[[pa.Table], pa.Table], before: bytes, after: bytes, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for table in _tables(before, 0, batches):
        yield from _as(after, function(table)).to_batches()

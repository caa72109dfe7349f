"""A Spark DataFrame as a source. Its rows enter through mapInArrow as large packed tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type

from ddimm_spark.engines.cluster import plain_errors
from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import BATCH_RESPONSES, Source, Split, pack, unpack

_MOST_SPLITS_A_PARTITION = 1_000_000


class FrameSource(Source):
    label, n_rows, columnar, listable = "the DataFrame", None, False, False

    def __init__(self, frame: DataFrame) -> None:
        if ".connect." in type(frame).__module__ or frame.isStreaming:
            raise InputError(
                "A Spark Connect or streaming DataFrame has no RDD. Write it to Parquet and pass the path."
            )
        self.frame, self.names = frame, frame.columns

    @classmethod
    def of_parquet(cls, uri: str) -> FrameSource:
        """For a file system that only Spark can reach. Spark must be running."""
        with plain_errors():
            spark: Any = SparkSession.builder.getOrCreate()
            for log in ("_delta_log", ".hoodie", "metadata"):
                path = spark._jvm.org.apache.hadoop.fs.Path(uri, log)
                if path.getFileSystem(spark._jsc.hadoopConfiguration()).exists(path):
                    raise InputError(
                        f"{uri} is a table with a log ({log}). Read it with Spark, and pass the DataFrame."
                    )
            return cls(spark.read.parquet(uri))

    def _selected(self, columns: Sequence[str]) -> DataFrame:
        return self.frame.select(*(f"`{name.replace('`', '``')}`" for name in columns))

    def types(self, column: str) -> set[pa.DataType]:
        try:
            return {to_arrow_type(self.frame.schema[column].dataType)}
        except TypeError:
            raise InputError(
                f"{column} has the type {self.frame.schema[column].dataType}. Cast it to a number or text."
            ) from None

    def may_be_missing(self, column: str) -> bool:
        return self.frame.schema[column].nullable or not pa.types.is_integer(self.types(column).pop())

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        with plain_errors():
            return [split.table for _, split in _packed(self._selected(columns).limit(rows), rows).collect()]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        """For the local engine, which must bring the rows to this process."""
        with plain_errors():
            return [split for _, split in self.packed(columns, width).collect()]

    def packed(self, columns: Sequence[str], width: int) -> RDD[Any]:
        return _packed(self._selected(columns), max(BATCH_RESPONSES // width, 1))

    def transformed(
        self, function: Callable[[pa.Table], pa.Table], columns: Sequence[str], schema: pa.Schema
    ) -> DataFrame:
        def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                yield from function(pa.Table.from_batches([batch])).cast(schema).to_batches()

        return self._selected(columns).mapInArrow(apply, from_arrow_schema(schema))


def _packed(frame: DataFrame, rows: int) -> RDD[Any]:
    """Numbered splits of about this many rows. Each crosses to the RDD as one binary value."""

    def gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []
        for batch in chain(batches, [None]):
            if batch is not None:
                waiting.append(batch)
            if waiting and (batch is None or sum(map(len, waiting)) >= rows):
                yield pa.record_batch({"packed": pa.array([pack(pa.Table.from_batches(waiting))], pa.binary())})
                waiting = []

    def numbered(partition: int, rows: Iterable[Any]) -> Iterator[tuple[int, Split]]:
        return ((partition * _MOST_SPLITS_A_PARTITION + at, unpack(row.packed)) for at, row in enumerate(rows))

    return frame.mapInArrow(gather, "packed binary").rdd.mapPartitionsWithIndex(numbered)

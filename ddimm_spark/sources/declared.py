"""Columns as a table's log or Spark declares them, which is not always how a file stores them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ddimm_spark.sources.base import pack, unpack


class TableColumn(NamedTuple):
    names: Sequence[str]  # that it may have in a file
    field_id: int | None = None  # which goes before the names, in a file that has ids
    type: pa.DataType | None = None  # where the stored type may not tell it


TableColumns = Mapping[str, TableColumn]


def spark_type(declared: Any) -> pa.DataType | None:
    """Give Arrow's type for one that Spark stores as plain numbers or without its zone, and None for any other."""
    if isinstance(declared, Mapping):
        element = spark_type(declared.get("elementType"))
        return None if element is None else pa.list_(element)
    if declared in ("timestamp", "timestamp_ntz"):
        return pa.timestamp("us", "UTC" if declared == "timestamp" else None)
    is_duration = str(declared).startswith(("interval day", "interval hour", "interval minute", "interval second"))
    return pa.duration("us") if is_duration else None


@dataclass(frozen=True)
class Projection:
    """How one file's columns become the table's. A column that is not listed is as the file has it."""

    renamed: Mapping[str, str] = field(default_factory=dict)  # the file's name for it
    retyped: Mapping[str, pa.DataType] = field(default_factory=dict)
    absent: Mapping[str, pa.Scalar] = field(default_factory=dict)  # its one value in this file

    @classmethod
    def of(cls, columns: TableColumns, schema: pa.Schema, values: Mapping[str, pa.Scalar]) -> Projection:
        """Columns may have been added or renamed since the file was written. `values` are its partition's,
        which go before any that it stores.
        """
        by_id = {int(id_): one.name for one in schema if (id_ := (one.metadata or {}).get(b"PARQUET:field_id"))}
        by_name = {name.lower(): name for name in schema.names} | {name: name for name in schema.names}
        renamed = {}
        retyped = {}
        absent = dict(values)
        for name, column in columns.items():
            if name in values:
                continue
            if by_id and column.field_id is not None:
                stored = by_id.get(column.field_id)
            else:
                stored = next(
                    filter(None, (by_name.get(one) or by_name.get(one.lower()) for one in column.names)), None
                )
            if stored is None:
                absent[name] = pa.NA
                continue
            if stored != name:
                renamed[name] = stored
            if column.type is not None:
                retyped[name] = column.type
        return cls(renamed, retyped, absent)

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrow's pickles change between its versions, and its own format does not."""
        if not (self.retyped or self.absent):
            return Projection, (self.renamed,)
        values = pa.table({name: pa.repeat(value, 1) for name, value in self.absent.items()})
        return _unpacked, (self.renamed, pack(pa.schema(self.retyped).empty_table()), pack(values))

    def stored(self, columns: Sequence[str]) -> list[str]:
        return [self.renamed.get(name, name) for name in columns if name not in self.absent]

    def type(self, column: str, stored: Mapping[str, pa.DataType]) -> pa.DataType:
        if column in self.absent:
            return self.absent[column].type
        return self.retyped[column] if column in self.retyped else stored[self.renamed.get(column, column)]

    def apply(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.Table:
        if not (self.renamed or self.retyped or self.absent):
            return pa.Table.from_batches([batch])
        return pa.table({name: self._column(batch, name) for name in columns})

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self.absent:
            return repeated(self.absent[name], batch.num_rows)
        values = batch.column(self.renamed.get(name, name))
        return values.cast(self.retyped[name], safe=False) if name in self.retyped else values


def _unpacked(renamed: Mapping[str, str], retyped: bytes, absent: bytes) -> Projection:
    types, values = unpack(retyped).table.schema, unpack(absent).table
    return Projection(
        renamed, {one.name: one.type for one in types}, {name: values[name][0] for name in values.schema.names}
    )


def repeated(value: pa.Scalar, count: int) -> pa.Array:
    """Make a column of one value. Text is held once, as a dictionary."""
    if value.is_valid and value.type in (pa.string(), pa.large_string()):
        return pa.DictionaryArray.from_arrays(np.zeros(count, dtype=np.int32), pa.repeat(value, 1))
    return pa.repeat(value, count)

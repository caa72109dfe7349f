"""Parquet files and folders, Hive partitions included. The driver reads only footers and a few rows."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.sources.base import SPLIT_RESPONSES, Source, Split
from ddimm_spark.sources.calendar import OldCalendar, rebased
from ddimm_spark.sources.declared import Projection, TableColumn, TableColumns, spark_type
from ddimm_spark.sources.files import Constants, Files, Format, lacks, reading, with_constants
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.sought import Sought
from ddimm_spark.sources.tables import pandas_categories

_FOOTERS_AT_ONCE = 16  # from a remote store
_COLUMNS_AT_ONCE = 2048
_BUFFER_BYTES = 1 << 20
_SPARKS_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_NAME_IN_ICEBERG = re.compile(r"\d{5}-\d+-[0-9a-f]{8}-[0-9a-f-]{27}")
_MAPPED_IN_DELTA = re.compile(r"col-[0-9a-f]{8}-[0-9a-f-]{27}$")
_NO_ROWS = np.zeros(0, dtype=np.int64)


class DataFile(NamedTuple):
    location: Location
    constants: Callable[[Collection[str]], Constants] = lambda _: {}  # from its path, given its own columns' names
    values: Mapping[str, pa.Scalar] = {}  # of its partition, from a table's log
    deleted: Array = _NO_ROWS  # the places of the rows that the log has deleted, sorted


@dataclass(frozen=True)
class ParquetSplit:
    location: Location
    file: str
    row_groups: list[int]
    n_rows: int
    constants: Constants
    projection: Projection
    deleted: Array  # places among its own rows
    text_columns: list[str]  # read as dictionaries, which spares building each string
    old_calendar: Mapping[str, str]  # the stored columns that are in it, each with the writer's zone
    footer: pq.FileMetaData | None = None  # which takes long to parse if there are very many columns

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the split without its footer, which an executor reads for itself."""
        return ParquetSplit, tuple(value for name, value in vars(self).items() if name != "footer")

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        wanted = [name for name in columns if name not in self.constants]
        for batch in self._without_deleted(self._batches(self.projection.stored(wanted), rows)):
            table = self.projection.apply(self._rebased(batch), wanted)
            yield with_constants(table, self.constants, columns, batch.num_rows)

    def _rebased(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        for name, zone in self.old_calendar.items():
            if (at := batch.schema.get_field_index(name)) >= 0:
                batch = batch.set_column(at, name, rebased(batch[name], zone, f"{name} in {self.location}"))
        return batch

    def _batches(self, stored: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        in_object_store = self.location.in_object_store
        with reading(self.location), self.location.system.open_input_file(self.location.path) as stream:
            file = pq.ParquetFile(
                stream,
                metadata=self.footer,
                read_dictionary=[name for name in self.text_columns if name in stored],
                pre_buffer=in_object_store,
                buffer_size=0 if in_object_store else _BUFFER_BYTES,
                coerce_int96_timestamp_unit="us",  # nanoseconds overflow past the year 2262
            )
            if len(stored) > _COLUMNS_AT_ONCE and self.n_rows <= rows:  # an open column takes more room than its values
                some = (stored[first : first + _COLUMNS_AT_ONCE] for first in range(0, len(stored), _COLUMNS_AT_ONCE))
                parts = [file.read_row_groups(self.row_groups, names, use_threads=False) for names in some]
                names = [name for part in parts for name in part.column_names]
                yield from pa.table([column for part in parts for column in part.columns], names=names).to_batches()
            else:
                yield from file.iter_batches(rows, self.row_groups, stored, use_threads=False)

    def _without_deleted(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        first = 0
        for batch in batches:
            gone = _within(self.deleted, first, first + batch.num_rows)
            first += batch.num_rows
            if not len(gone):
                yield batch
            elif len(gone) < batch.num_rows:
                yield batch.take(np.delete(np.arange(batch.num_rows), gone))


def _within(places: Array, start: int, stop: int) -> Array:
    """Give those of the sorted places that lie in a range, counted from its start."""
    return places[slice(*np.searchsorted(places, [start, stop]))] - start


@dataclass(frozen=True)
class _Footer:
    location: Location
    metadata: pq.FileMetaData
    schema: pa.Schema
    types: dict[str, pa.DataType]
    constants: Constants
    projection: Projection
    deleted: Array

    @classmethod
    def read(cls, columns: TableColumns | None, file: DataFile) -> _Footer:
        with reading(file.location):
            metadata = pq.read_metadata(file.location.path, filesystem=file.location.system)
        schema = metadata.schema.to_arrow_schema()
        stored = dict(zip(schema.names, schema.types, strict=True))
        constants = file.constants(stored)
        values = {**file.values, **_as_stored(constants, stored)}
        projection = Projection.of(_retyped_by_spark(metadata) if columns is None else columns, schema, values)
        constants = {name: value for name, value in constants.items() if name not in values}
        types = {name: projection.type(name, stored) for name in columns or stored if name not in constants}
        return cls(file.location, metadata, schema, types, constants, projection, file.deleted)

    def with_types(self, known: Mapping[str, pa.DataType]) -> _Footer:
        """Give a column that was added to the table later the type that it has in other files."""
        lacking = {name: known[name] for name in self.projection.absent if self.types[name] == pa.null() != known[name]}
        absent = {**self.projection.absent, **{name: pa.scalar(None, kind) for name, kind in lacking.items()}}
        return replace(self, types=self.types | lacking, projection=replace(self.projection, absent=absent))

    @property
    def written_for(self) -> str | None:
        """Name the kind of table that the file was written as a part of, where it shows that."""
        if b"iceberg.schema" in (self.metadata.metadata or {}) or _NAME_IN_ICEBERG.match(self.location.name):
            return "an Iceberg"
        if "delta-rs" in (self.metadata.created_by or "") or any(map(_MAPPED_IN_DELTA.match, self.schema.names)):
            return "a Delta"
        return "a Hudi" if "_hoodie_commit_time" in self.types else None

    @property
    def old_calendar(self) -> dict[str, str]:
        calendar = OldCalendar.of_parquet(self.metadata.metadata or {})
        if not (calendar.dates or calendar.int96):
            return {}
        leaves = {name: self.metadata.schema.column(at) for name, at in self._leaves.items()}
        return {
            name: calendar.zone
            for name, leaf in leaves.items()
            if (calendar.int96 if leaf.physical_type == "INT96" else calendar.dates and _is_rebased(leaf.logical_type))
        }

    @property
    def n_rows(self) -> int:
        return self.metadata.num_rows - len(self.deleted)

    @cached_property
    def _leaves(self) -> dict[str, int]:
        schema = self.metadata.schema
        return {re.sub(r"\.list\.\w+$", "", schema.column(at).path): at for at in range(len(schema))}

    def _chunks(self, column: str) -> list[pq.ColumnChunkMetaData]:
        leaves = [self._leaves[name] for name in self.projection.stored([column]) if name in self._leaves]
        return [
            self.metadata.row_group(at).column(leaf) for leaf in leaves for at in range(self.metadata.num_row_groups)
        ]

    def has_nulls(self, column: str) -> bool:
        if column in self.projection.absent:
            return not self.projection.absent[column].is_valid
        if not (chunks := self._chunks(column)):
            return self.constants.get(column) is None
        return any(not (c.is_stats_set and c.statistics.has_null_count) or c.statistics.null_count for c in chunks)

    def reads_as_dictionary(self, column: str) -> bool:
        """Say whether Arrow can read a column as a dictionary, as it can any text that is not delta-encoded."""
        if self.types.get(column) not in (pa.string(), pa.large_string()):
            return False
        return not any(name.startswith("DELTA") for chunk in self._chunks(column) for name in chunk.encodings)

    def splits(self, file: str, columns: Sequence[str], width: int) -> Iterator[ParquetSplit]:
        """Cut the file into splits of whole row groups, with about SPLIT_RESPONSES responses each."""
        text = self.projection.stored([name for name in columns if self.reads_as_dictionary(name)])
        sizes = np.array([self.metadata.row_group(group).num_rows for group in range(self.metadata.num_row_groups)])
        firsts = np.cumsum(sizes) - sizes
        task = firsts * width // SPLIT_RESPONSES
        for at in np.unique(task[sizes > 0]):
            groups = np.flatnonzero((task == at) & (sizes > 0)).tolist()
            first = firsts[groups[0]]
            size = int(sizes[groups].sum())
            deleted = _within(self.deleted, first, first + size)
            if n_rows := size - len(deleted):
                yield ParquetSplit(
                    location=self.location,
                    file=file,
                    row_groups=groups,
                    n_rows=n_rows,
                    constants=self.constants,
                    projection=self.projection,
                    deleted=deleted,
                    text_columns=text,
                    old_calendar=self.old_calendar,
                    footer=self.metadata,
                )


def _is_rebased(logical_type: Any) -> bool:
    """Say whether Spark may store this type by the old calendar. A timestamp without a zone never is."""
    return logical_type.type == "DATE" or json.loads(logical_type.to_json()).get("isAdjustedToUTC", False)


def _as_stored(constants: Constants, stored: Mapping[str, pa.DataType]) -> dict[str, pa.Scalar]:
    """Give the values of the partitions that the file has as columns too, in those columns' types."""
    values = {}
    for name in constants.keys() & stored.keys():
        kind = stored[name].value_type if pa.types.is_dictionary(stored[name]) else stored[name]
        with suppress(pa.ArrowException):  # then it stays text, as any other partition is
            values[name] = pa.scalar(constants[name], pa.string()).cast(kind)
    return values


def _retyped_by_spark(metadata: pq.FileMetaData) -> TableColumns:
    """Find in Spark's own schema the timestamps that it stored without their zone, and the intervals."""
    declared = (metadata.metadata or {}).get(_SPARKS_SCHEMA, b"")
    if b'"timestamp"' not in declared and b'"interval ' not in declared:
        return {}
    return {
        one["name"]: TableColumn([one["name"]], type=spark_type(one["type"])) for one in json.loads(declared)["fields"]
    }


class ParquetSource(Source):
    def __init__(
        self, label: str, root: Location, files: Sequence[DataFile], columns: TableColumns | None = None
    ) -> None:
        with ThreadPoolExecutor(1 if root.is_local else _FOOTERS_AT_ONCE) as pool:
            footers = list(pool.map(partial(_Footer.read, columns), files))
        self.label, self._root = label, root
        if any(footer.projection.absent for footer in footers):
            typed_last = sorted(
                (item for one in footers for item in one.types.items()), key=lambda i: i[1] != pa.null()
            )
            known = dict(typed_last)
            footers = [footer.with_types(known) for footer in footers]
        self._keep([footer for footer in footers if footer.n_rows])

    def _keep(self, footers: list[_Footer]) -> None:
        self._footers = footers
        self.n_rows = sum(footer.n_rows for footer in footers)
        self.names = list(dict.fromkeys(name for footer in footers for name in (*footer.types, *footer.constants)))

    def pass_over_notes(self, sought: Sought) -> None:
        notes = {footer.location.path for footer in self._footers if not any(name in sought for name in footer.types)}
        if len(notes) < len(self._footers):
            self.passed_over = sorted(notes)
            self._keep([footer for footer in self._footers if footer.location.path not in notes])

    def warn_of_a_lost_log(self) -> None:
        if kind := next(filter(None, (footer.written_for for footer in self._footers)), None):
            self.warnings = [
                f"The files in {self.label} were written for {kind} table, whose log was not found. All their rows "
                "were read, with any that the table has removed. Name the table's folder, or its metadata file."
            ]

    def types(self, column: str) -> set[Any]:
        for footer in self._footers:
            if column not in footer.types and column not in footer.constants:
                raise lacks(footer.location, column)
        return {footer.types.get(column, pa.string()) for footer in self._footers}

    def is_text(self, column: str) -> bool:
        return column in self._footers[0].constants

    def in_paths(self, column: str) -> set[str | None]:
        return {footer.constants[column] for footer in self._footers if column in footer.constants}

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        splits = self.splits(columns, 1)
        chosen = sorted({0, len(splits) // 2, len(splits) - 1})
        return [next(splits[at].read(columns, max(rows // len(chosen), 1))) for at in chosen]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        names = (footer.location.path.removeprefix(self._root.path).lstrip("/") for footer in self._footers)
        return [
            split for one, name in zip(self._footers, names, strict=True) for split in one.splits(name, columns, width)
        ]

    def may_be_missing(self, column: str) -> bool:
        return any(footer.has_nulls(column) for footer in self._footers)

    def keeps_order(self, column: str) -> bool:
        return column in self._categories

    @cached_property
    def _categories(self) -> set[str]:
        schema = self._footers[0].schema
        from_r = {
            field.name for field in schema if pa.types.is_dictionary(field.type) and b"r" in (schema.metadata or {})
        }
        return from_r | pandas_categories(schema)


def _open(files: Files) -> Source:
    data_files = [DataFile(file, partial(files.constants, file)) for file in files.paths]
    source = ParquetSource(files.label, files.root, data_files)
    if files.among_others:
        source.warn_of_a_lost_log()
    source.pass_over_notes(Sought(files.options))
    return source


FORMAT = Format((".parquet", ".pq", ".parq"), _open, start=b"PAR1", takes_many=True)

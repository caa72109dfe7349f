"""Parquet files and folders, Hive partitions included. The driver reads only footers and a few rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.sources.base import SPLIT_RESPONSES, Source, Split
from ddimm_spark.sources.files import Constants, Files, Format, lacks, reading, with_constants
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.sought import Sought
from ddimm_spark.sources.tables import pandas_categories

_FOOTERS_AT_ONCE = 16  # from a remote store
_LOCAL_BUFFER_BYTES = 1 << 20

Columns = dict[str, int | None]  # those that a table's log lists, with their field ids if it has any


class DataFile(NamedTuple):
    location: Location
    constants: Constants


@dataclass(frozen=True)
class ParquetSplit:
    location: Location
    file: str
    row_groups: list[int]
    n_rows: int
    constants: Constants
    renamed: dict[str, str | None]  # columns that the file has under another name, or not at all
    text_columns: list[str]  # read as dictionaries, which spares building each string

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        wanted = {name: self.renamed.get(name, name) for name in columns if name not in self.constants}
        stored, local = [name for name in wanted.values() if name is not None], self.location.is_local
        with reading(self.location), self.location.system.open_input_file(self.location.path) as stream:
            file = pq.ParquetFile(
                stream,
                read_dictionary=[name for name in self.text_columns if name in stored],
                pre_buffer=not local,
                buffer_size=_LOCAL_BUFFER_BYTES if local else 0,
                coerce_int96_timestamp_unit="us",  # nanoseconds overflow past the year 2262
            )
            for batch in file.iter_batches(rows, self.row_groups, stored, use_threads=False):
                table = pa.Table.from_batches([batch])
                if self.renamed:
                    absent = pa.nulls(batch.num_rows)
                    table = pa.table({name: absent if old is None else table[old] for name, old in wanted.items()})
                yield with_constants(table, self.constants, columns, batch.num_rows)


@dataclass(frozen=True)
class _Footer:
    location: Location
    metadata: pq.FileMetaData
    schema: pa.Schema
    types: dict[str, pa.DataType]
    constants: Constants
    renamed: dict[str, str | None]

    @classmethod
    def read(cls, columns: Columns | None, file: DataFile) -> _Footer:
        with reading(file.location):
            metadata = pq.read_metadata(file.location.path, filesystem=file.location.system)
        schema = metadata.schema.to_arrow_schema()
        types = dict(zip(schema.names, schema.types, strict=True))
        stored_as = {name: name for name in types} if columns is None else _stored_names(columns, schema)
        constants = {key: value for key, value in file.constants.items() if stored_as.get(key) is None}
        return cls(
            location=file.location,
            metadata=metadata,
            schema=schema,
            types={name: types[old] if old else pa.null() for name, old in stored_as.items() if name not in constants},
            constants=constants,
            renamed={name: old for name, old in stored_as.items() if old != name and name not in constants},
        )

    @cached_property
    def _leaves(self) -> dict[str, int]:
        schema = self.metadata.schema
        return {re.sub(r"\.list\.\w+$", "", schema.column(at).path): at for at in range(len(schema))}

    def _chunks(self, column: str) -> list[pq.ColumnChunkMetaData]:
        if (leaf := self._leaves.get(self.renamed.get(column, column) or "")) is None:
            return []
        return [self.metadata.row_group(group).column(leaf) for group in range(self.metadata.num_row_groups)]

    def has_nulls(self, column: str) -> bool:
        if not (chunks := self._chunks(column)):
            return self.constants.get(column) is None
        return any(not (c.is_stats_set and c.statistics.has_null_count) or c.statistics.null_count for c in chunks)

    def reads_as_dictionary(self, column: str) -> bool:
        """Arrow can do so for any text but the delta-encoded."""
        if column in self.renamed or self.types.get(column) not in (pa.string(), pa.large_string()):
            return False
        return not any(name.startswith("DELTA") for chunk in self._chunks(column) for name in chunk.encodings)


def _stored_names(columns: Columns, schema: pa.Schema) -> dict[str, str | None]:
    """A table's columns may have been added or renamed since this file was written."""
    by_id = {int(id_): field.name for field in schema if (id_ := (field.metadata or {}).get(b"PARQUET:field_id"))}
    by_name = {name.lower(): name for name in schema.names} | {name: name for name in schema.names}
    return {
        name: by_id.get(id_) if by_id and id_ is not None else by_name.get(name, by_name.get(name.lower()))
        for name, id_ in columns.items()
    }


class ParquetSource(Source):
    def __init__(self, label: str, root: Location, files: Sequence[DataFile], columns: Columns | None = None) -> None:
        with ThreadPoolExecutor(1 if root.is_local else _FOOTERS_AT_ONCE) as pool:
            footers = list(pool.map(partial(_Footer.read, columns), files))
        self.label, self._root = label, root
        self._keep([footer for footer in footers if footer.metadata.num_rows])

    def _keep(self, footers: list[_Footer]) -> None:
        self._footers = footers
        self.n_rows = sum(footer.metadata.num_rows for footer in footers)
        self.names = list(dict.fromkeys(name for footer in footers for name in (*footer.types, *footer.constants)))

    def pass_over_notes(self, sought: Sought) -> None:
        notes = {footer.location.path for footer in self._footers if not any(name in sought for name in footer.types)}
        if len(notes) < len(self._footers):
            self.passed_over = sorted(notes)
            self._keep([footer for footer in self._footers if footer.location.path not in notes])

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
        """Whole row groups of one file, about SPLIT_RESPONSES responses each."""
        found = []
        for footer in self._footers:
            text = [name for name in columns if footer.reads_as_dictionary(name)]
            sizes = np.array([footer.metadata.row_group(g).num_rows for g in range(footer.metadata.num_row_groups)])
            task = (np.cumsum(sizes) - sizes) * width // SPLIT_RESPONSES
            for at in np.unique(task[sizes > 0]):
                groups = np.flatnonzero((task == at) & (sizes > 0)).tolist()
                split = ParquetSplit(
                    location=footer.location,
                    file=footer.location.path.removeprefix(self._root.path).lstrip("/"),
                    row_groups=groups,
                    n_rows=int(sizes[groups].sum()),
                    constants=footer.constants,
                    renamed=footer.renamed,
                    text_columns=text,
                )
                found.append(split)
        return found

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
    source = ParquetSource(files.label, files.root, [DataFile(file, files.constants(file)) for file in files.paths])
    source.pass_over_notes(Sought(files.options))
    return source


FORMAT = Format((".parquet", ".pq", ".parq"), _open, start=b"PAR1", takes_many=True)

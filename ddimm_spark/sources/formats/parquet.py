"""Parquet files and folders, Hive partitions included. The driver reads only footers and a few rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import SPLIT_RESPONSES, Source, Split
from ddimm_spark.sources.files import Files, Format, partition_values, reading, with_constants
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.tables import pandas_categories

_FOOTERS_AT_ONCE = 16  # from a remote store
_LOCAL_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True)
class ParquetSplit:
    location: Location
    file: str
    row_groups: list[int]
    constants: dict[str, str | None]
    text_columns: list[str]  # read as dictionaries, which spares building each string

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        stored, local = [name for name in columns if name not in self.constants], self.location.is_local
        with reading(self.location), self.location.system.open_input_file(self.location.path) as stream:
            text = [name for name in self.text_columns if name in stored]
            file = pq.ParquetFile(
                stream, read_dictionary=text, pre_buffer=not local, buffer_size=_LOCAL_BUFFER_BYTES if local else 0
            )
            for batch in file.iter_batches(rows, self.row_groups, stored, use_threads=False):
                yield with_constants(pa.Table.from_batches([batch]), self.constants, columns, batch.num_rows)


@dataclass(frozen=True)
class _Footer:
    location: Location
    metadata: pq.FileMetaData
    types: dict[str, pa.DataType]
    schema: pa.Schema
    constants: dict[str, str | None]

    @cached_property
    def leaves(self) -> dict[str, int]:
        schema = self.metadata.schema
        return {re.sub(r"\.list\.\w+$", "", schema.column(at).path): at for at in range(len(schema))}

    def has_nulls(self, column: str) -> bool:
        if column not in self.leaves:
            return self.constants.get(column) is None
        chunks = (self.metadata.row_group(g).column(self.leaves[column]) for g in range(self.metadata.num_row_groups))
        return any(not (c.is_stats_set and c.statistics.has_null_count) or c.statistics.null_count for c in chunks)


class ParquetSource(Source):
    def __init__(self, label: str, root: Location, files: Sequence[Location]) -> None:
        def footer(file: Location) -> _Footer:
            with reading(file):
                metadata = pq.read_metadata(file.path, filesystem=file.system)
            schema = metadata.schema.to_arrow_schema()
            types = dict(zip(schema.names, schema.types, strict=True))
            constants = {key: value for key, value in partition_values(file, root).items() if key not in types}
            return _Footer(file, metadata, types, schema, constants)

        with ThreadPoolExecutor(1 if root.is_local else _FOOTERS_AT_ONCE) as pool:
            self._footers = [found for found in pool.map(footer, files) if found.metadata.num_rows]
        self.label, self._root = label, root
        self.n_rows = sum(footer.metadata.num_rows for footer in self._footers)
        self.names = list(dict.fromkeys(name for f in self._footers for name in (*f.types, *f.constants)))

    def types(self, column: str) -> set[Any]:
        for footer in self._footers:
            if column not in footer.types and column not in footer.constants:
                raise InputError(
                    f"{footer.location} has no column {column!r}, as other files do. Add it, or move the file."
                )
        return {footer.types.get(column, pa.string()) for footer in self._footers}

    def is_text(self, column: str) -> bool:
        return column in self._footers[0].constants

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        splits = self.splits(columns, 1)
        chosen = sorted({0, len(splits) // 2, len(splits) - 1})
        return [next(splits[at].read(columns, max(rows // len(chosen), 1))) for at in chosen]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        """Whole row groups of one file, about SPLIT_RESPONSES responses each."""
        found = []
        for footer in self._footers:
            text = [name for name in columns if footer.types.get(name) in (pa.string(), pa.large_string())]
            sizes = np.array([footer.metadata.row_group(g).num_rows for g in range(footer.metadata.num_row_groups)])
            task = (np.cumsum(sizes) - sizes) * width // SPLIT_RESPONSES
            name = footer.location.path[len(self._root.path) :].lstrip("/")
            for at in np.unique(task[sizes > 0]):
                groups = np.flatnonzero((task == at) & (sizes > 0)).tolist()
                found.append(ParquetSplit(footer.location, name, groups, footer.constants, text))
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


def is_parquet(file: Location) -> bool:
    with reading(file), file.system.open_input_file(file.path) as stream:
        return stream.read(4) == b"PAR1"


def _open(files: Files) -> Source:
    return ParquetSource(files.label, files.root, files.paths)


FORMAT = Format((".parquet", ".pq", ".parq"), _open, single_file=False)

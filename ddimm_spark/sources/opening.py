"""Choosing the source for whatever the user passed as data."""

from __future__ import annotations

import hashlib
import os
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.formats import statistical as foreign
from ddimm_spark.sources.formats.delimited import TextSource
from ddimm_spark.sources.formats.parquet import ParquetSource, reading
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.tables import TableSource

_TEXT = (".csv", ".tsv", ".txt", ".tab")


def is_path(data: Any) -> bool:
    return isinstance(data, (str, os.PathLike))


def open_source(data: Any, options: Options, main: bool = True) -> Source:
    """`main` is false for a table of covariates."""
    source = _open_path(Location.of(data), options, main) if is_path(data) else TableSource(data)
    if source.n_rows == 0:
        raise InputError(f"There are no rows in {source.label}. Check how it was written or filtered.")
    return source


def _open_path(location: Location, options: Options, main: bool) -> Source:
    root, infos = location.data_files()
    files = [root.at(info.path) for info in infos if info.size]
    if not files:
        raise InputError(f"{location} is empty. Check how it was written.")
    label, sheet = location.name, options.sheet if main else None
    parquet = [file for file in files if file.name.lower().endswith((".parquet", ".pq", ".parq"))]
    text = [file for file in files if set(PurePosixPath(file.name.lower()).suffixes) & set(_TEXT)]
    source: Source
    if len(files) == 1 and label.lower().endswith(foreign.SPREADSHEETS):
        source = TextSource(label, root, [foreign.spreadsheet_text(files[0], sheet)], "utf8", ",")
    elif len(files) == 1 and label.lower().endswith(foreign.STATISTICAL):
        coded = {options.subject, options.time, *options.missing_codes} - {None}
        source = TableSource(foreign.statistical_table(files[0], sheet, {str(name) for name in coded}), label)
    elif sheet is not None:
        raise InputError(f"--sheet is for workbooks and R data files, and {label} is neither. Remove it.")
    elif len(files) == 1 and label.lower().endswith((".feather", ".arrow")):
        with reading(files[0]):
            source = TableSource(pa.ipc.open_file(pa.BufferReader(files[0].read())).read_all(), label)
    elif parquet or _is_parquet(files[0]):
        # Hive names its files without a suffix. Anything else with one is not data, unless it is a table.
        if tables := [file for file in text if file not in parquet and ".txt" not in file.name]:
            raise InputError(
                f"{location} mixes Parquet with {tables[0].name}. Name one kind, as in '{label}/*.parquet'."
            )
        named = {file.path for file in parquet}
        source = ParquetSource(label, root, [file for file in files if file.path in named or _is_parquet(file)])
    else:
        source = TextSource(label, root, text or files, options.encoding, options.delimiter)
    listed = "".join(f"{info.path[len(root.path) :]} {info.size} {info.mtime_ns}\n" for info in infos)
    source.identity = {"path": str(location), "digest": hashlib.sha256(listed.encode()).hexdigest()}
    return source


def _is_parquet(file: Location) -> bool:
    with reading(file), file.system.open_input_file(file.path) as stream:
        return stream.read(4) == b"PAR1"

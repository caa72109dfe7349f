"""What a file format is given and must provide, and what the formats have in common."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ddimm_spark.errors import InputError, first_line, listing, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.location import Location

T = TypeVar("T")


@dataclass(frozen=True)
class Files:
    """The files that a path names, for one format to open."""

    label: str  # for messages
    root: Location
    paths: Sequence[Location]
    options: Options
    sheet: str | None  # which table, of a file that holds several


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    open: Callable[[Files], Source]
    single_file: bool = True  # it reads one file, and not a folder of them
    has_sheets: bool = False


@contextmanager
def reading(file: Location) -> Iterator[None]:
    """Word a reader's failure. A remote I/O error passes through, so that Spark tries again."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{file} is gone, or not visible to an executor. Put the data on shared storage.") from None
    except PermissionError:
        raise InputError(f"{file} cannot be read: permission denied.") from None
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and not file.is_local):
            raise
        raise InputError(f"{file} is truncated or damaged ({first_line(error)}). Copy or write it again.") from None


@contextmanager
def reading_with(package: str, file: Location) -> Iterator[tuple[Any, str]]:
    """A package of the `formats` extra, and a path on this machine for it to read."""
    try:
        module = import_module(package)
    except ImportError:
        remedy = f"pip install {package.replace('_', '-')}, or this package's 'formats' extra"
        raise InputError(f"Reading {file.name} needs another package: {remedy}.") from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(file.path) if file.is_local else Path(folder, file.name)
        if not file.is_local:
            path.write_bytes(file.read())
        try:
            yield module, str(path)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{file} is truncated or damaged ({first_line(error)}). Save it again.") from None


def choose_table(tables: Mapping[str, T], wanted: str | None, file: Location) -> T:
    if len(tables) == 1 and wanted is None:
        return next(iter(tables.values()))
    if not tables:
        raise InputError(f"{file.name} holds no table.")
    if wanted is None:
        raise InputError(f"{file.name} holds several tables: {listing(tables)}. Choose one with --sheet.")
    if wanted not in tables:
        raise InputError(f"{file.name} has no table {wanted!r} with data in it. {suggestion(wanted, tables)}")
    return tables[wanted]


def partition_values(file: Location, root: Location) -> dict[str, str | None]:
    """The key=value folders below the root, and those that the root itself ends in."""
    inherited = re.search(r"(/[^/=]+=[^/]*)*$", root.path)
    folders = file.parent.path[inherited.start() if inherited else len(root.path) :].split("/")
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def with_constants(table: pa.Table, constants: dict[str, str | None], columns: Sequence[str], rows: int) -> pa.Table:
    """Add the partition values that were asked for."""
    for name in columns:
        if name in constants:
            codes = pa.array(np.zeros(rows, dtype=np.int32))
            column = pa.DictionaryArray.from_arrays(codes, pa.array([constants[name] or ""]))
            table = table.append_column(name, column) if table.num_columns else pa.table({name: column})
    return table

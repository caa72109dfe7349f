"""Choosing the source for whatever the user passed as data."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.formats import delimited, formats, parquet
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.tables import TableSource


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
    paths, sheet = [root.at(info.path) for info in infos if info.size], options.sheet if main else None
    if not paths:
        raise InputError(f"{location} is empty. Check how it was written.")
    chosen, paths = _format_of(location, paths)
    if sheet is not None and not chosen.has_sheets:
        raise InputError(f"--sheet is for workbooks and R data files, and {location.name} is neither. Remove it.")
    source = chosen.open(Files(label=location.name, root=root, paths=paths, options=options, sheet=sheet))
    listed = "".join(f"{info.path[len(root.path) :]} {info.size} {info.mtime_ns}\n" for info in infos)
    source.identity = {"path": str(location), "digest": hashlib.sha256(listed.encode()).hexdigest()}
    return source


def _format_of(location: Location, paths: Sequence[Location]) -> tuple[Format, list[Location]]:
    """With the files that are in it. One file goes by its suffix; anything else is Parquet or text."""
    for known in formats().values():
        if known.single_file and len(paths) == 1 and location.name.lower().endswith(known.suffixes):
            return known, list(paths)
    named = {file.path for file in paths if file.name.lower().endswith(parquet.FORMAT.suffixes)}
    text = [file for file in paths if set(PurePosixPath(file.name.lower()).suffixes) & set(delimited.FORMAT.suffixes)]
    if not named and not parquet.is_parquet(paths[0]):
        return delimited.FORMAT, text or list(paths)
    # Hive names its files without a suffix. Anything else with one is not data, unless it is a table.
    if tables := [file for file in text if file.path not in named and ".txt" not in file.name]:
        raise InputError(
            f"{location} mixes Parquet with {tables[0].name}. Name one kind, as in '{location.name}/*.parquet'."
        )
    return parquet.FORMAT, [file for file in paths if file.path in named or parquet.is_parquet(file)]

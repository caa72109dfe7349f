"""Choosing the source for whatever the user passed as data."""

from __future__ import annotations

import os
from typing import Any

from ddimm_spark.errors import InputError, listing
from ddimm_spark.options.fit import Options
from ddimm_spark.sources import lakehouse
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.folders.reading import open_files
from ddimm_spark.sources.folders.sorting import format_by_name
from ddimm_spark.sources.formats import delimited, formats, json_lines
from ddimm_spark.sources.lakehouse import commits
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.numbered import ROWS, Numbered
from ddimm_spark.sources.tables import TableSource


def is_path(data: Any) -> bool:
    return isinstance(data, (str, os.PathLike))


def open_source(data: Any, options: Options, main: bool = True) -> Source:
    """Open a path or a table in memory. `main` is false for a table of covariates."""
    source = _open_path(os.fspath(data), options, main) if is_path(data) else TableSource(data)
    if source.n_rows == 0:
        raise InputError(f"There are no rows in {source.label}. Check how it was written or filtered.")
    if options.subject == ROWS and ROWS not in source.names:
        return Numbered(source, several_files=source.identity is not None and source.identity["files"] > 1)
    return source


def _open_path(path: str, options: Options, main: bool) -> Source:
    path, sheet = _without_sheet(path)
    location = Location.of(path)
    if (source := lakehouse.open_table(location)) is not None:
        return source
    listed = commits.committed(Listing.of(location))
    lakehouse.check_no_links_into_tables(listed)
    if not listed.files:
        raise InputError(f"{location} holds no data files. Check the path.")
    paths = [listed.root.at(info.path) for info in listed.files if info.size]
    if not paths:
        raise InputError(f"{location} is empty. Check how it was written.")
    empty = _empty_files(listed)
    files = Files(
        label=location.name,
        root=listed.root,
        paths=paths,
        options=options,
        constants=listed.constants,
        main=main,
        sheet=sheet or (options.sheet if main else None),
        among_others=len(paths) > 1,
    )
    source, n_files = open_files(listed, files)
    if empty:
        source.warnings = [
            *source.warnings,
            f"Passed over in {location.name}, as empty: {listing(empty)}. If a copy failed, make it again.",
        ]
    named = f"{location}#{sheet}" if sheet else str(location)
    source.identity = {"path": named, "digest": listed.digest, "files": n_files}
    return source


def _empty_files(listed: Listing) -> list[str]:
    """List the empty text files. A file of any other format is never empty unless it is damaged, and is refused."""
    known = list(formats().values())
    format_of = {info.path: format_by_name(info.base_name, known) for info in listed.files if not info.size}
    for path, chosen in format_of.items():
        if chosen not in (None, delimited.FORMAT, json_lines.FORMAT):
            file = listed.root.at(path)
            raise InputError(f"{file} has zero bytes, as after a failed copy. Copy it again, or remove it.")
    return [path.removeprefix(listed.root.path).lstrip("/") for path, chosen in format_of.items() if chosen]


def _without_sheet(path: str) -> tuple[str, str | None]:
    """The two parts of `book.xlsx#visits`."""
    file, _, sheet = path.rpartition("#")
    chosen = format_by_name(file, list(formats().values()))
    return (file, sheet) if chosen and chosen.has_sheets and sheet else (path, None)

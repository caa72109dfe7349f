"""Folders in which a log says which Parquet files make up the table. Read as plain files, they give wrong numbers."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial

from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.formats.parquet import DataFile, ParquetSource
from ddimm_spark.sources.lakehouse import delta, iceberg
from ddimm_spark.sources.lakehouse.roots import folders_above, unless_denied
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, refusal
from ddimm_spark.sources.location import Location


def open_table(location: Location) -> Source | None:
    """Give the current rows of the table that this is, or is a part of. Plain files and one data file give None."""
    if not location.info.is_file:
        for place in dict.fromkeys([location, location.resolved]):
            if (snapshot := _snapshot_around(place)) is not None:
                return _source(location, snapshot, snapshot.files_at(place))
        return None
    if not location.name.endswith(".metadata.json"):
        return None
    snapshot = iceberg.snapshot(location.resolved.parent.parent, location.resolved)
    return _source(location, snapshot, snapshot.files_at(snapshot.root))


def check_no_links_into_tables(listed: Listing) -> None:
    """Refuse a folder of links to a table's files or partitions, which has lost the log."""
    if listed.is_one_file or not listed.root.is_local:
        return
    root = listed.root.resolved.path
    targets = {listed.root.at(info.path).resolved.parent for info in listed.files}
    outside = (folder for folder in targets if not f"{folder.path}/".startswith(f"{root}/"))
    for folder in {above for target in outside for above in (target, *folders_above(target))}:
        if unless_denied(partial(_reader_of_log, folder)):
            raise InputError(
                f"{listed.location} links into the table {folder}, whose log says which files count. Name that table, "
                "and choose the rows with --subset."
            )


def _snapshot_around(location: Location) -> Snapshot | None:
    if read := _reader_of_log(location):
        return read(location)
    for folder in folders_above(location):
        if read := unless_denied(partial(_reader_of_log, folder)):
            return read(folder)
    return None


def _reader_of_log(folder: Location) -> Callable[[Location], Snapshot] | None:
    if (folder / "_delta_log").exists():
        return delta.snapshot
    if (folder / ".hoodie").exists():
        return _refuse_hudi
    return iceberg.snapshot if iceberg.metadata_files(folder) else None


def _refuse_hudi(root: Location) -> Snapshot:
    raise refusal(root, "is a Hudi table, whose current rows only Hudi can tell", "hudi")


def _source(location: Location, snapshot: Snapshot, files: list[DataFile]) -> Source:
    if snapshot.files and not files:
        raise InputError(f"{location} is no part of the table {snapshot.root}, by its log. Check the path.")
    source = ParquetSource(location.name, snapshot.root, files, snapshot.columns)
    source.warnings = snapshot.warnings
    digest = hashlib.sha256()
    for file in sorted(files, key=lambda file: f"{file.location.path}\n"):
        digest.update(f"{file.location.path}\n".encode() + file.deleted.tobytes())
    for name, column in snapshot.columns.items():  # a renaming changes no file
        if list(column.names) != [name]:
            digest.update(repr((name, column.names, column.field_id)).encode())
    source.identity = {
        "path": str(location),
        "digest": digest.hexdigest(),
        "files": len(files),
        "snapshot": snapshot.name,
    }
    return source

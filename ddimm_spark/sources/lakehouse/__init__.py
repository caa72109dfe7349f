"""Folders in which a log says which Parquet files make up the table. Read as plain files, they give wrong numbers."""

from __future__ import annotations

import hashlib
import re

from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.formats.parquet import ParquetSource
from ddimm_spark.sources.lakehouse import commits, delta, iceberg
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, refusal

_LOG_OF_A_TABLE = re.compile(r"/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json)")


def open_table(listed: Listing) -> Source | None:
    """The current rows of the table that the listing is, or is a part of. None for plain files."""
    snapshot = _snapshot(listed)
    if snapshot is None:
        _check_no_table_within(listed)
        commits.check(listed)
        return None
    files = snapshot.files
    if not listed.is_one_file and listed.location.path != snapshot.root.path:
        named = {info.path for info in listed.files}
        files = [file for file in files if file.location.path in named]
    source = ParquetSource(listed.location.name, snapshot.root, files, snapshot.columns)
    source.warnings = snapshot.warnings
    live = "".join(sorted(f"{file.location.path}\n" for file in files))
    source.identity = {
        "path": str(listed.location),
        "digest": hashlib.sha256(live.encode()).hexdigest(),
        "files": len(files),
        "snapshot": snapshot.name,
    }
    return source


def _snapshot(listed: Listing) -> Snapshot | None:
    """A partition's table is sought in the folders above it. One data file that is named is read as it is."""
    if listed.is_one_file:
        is_metadata = listed.location.name.endswith(".metadata.json")
        return iceberg.snapshot(listed.root.parent, listed.location) if is_metadata else None
    folder = listed.root
    while True:
        if (folder / "_delta_log").exists():
            return delta.snapshot(folder)
        if (folder / ".hoodie").exists():
            raise refusal(folder, "is a Hudi table, whose current rows only Hudi can tell", "hudi")
        if iceberg.metadata_files(folder):
            return iceberg.snapshot(folder)
        if "=" not in folder.name and folder.name != "data":
            return None
        folder = folder.parent


def _check_no_table_within(listed: Listing) -> None:
    for path in (*(file.path for file in listed.hidden), *(info.path for info in listed.files)):
        if log := _LOG_OF_A_TABLE.search(path, len(listed.root.path)):
            table = path[: log.start()]
            if any(info.path.startswith(table + "/") for info in listed.files):
                raise InputError(
                    f"{listed.location} takes in the table {listed.root.at(table)}, whose log says which files count. "
                    "Name that table alone."
                )

"""Delta tables, through the deltalake package."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, refusal
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

# The first two are refused where they are in use. The rest do not change how a Parquet file is read.
_KNOWN_FEATURES = {
    *("deletionVectors", "columnMapping"),
    *("timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType"),
}


def snapshot(root: Location) -> Snapshot:
    deltalake = needed("deltalake", f"the Delta table {root.name}", "lakehouse")
    try:
        with _local_log(root) as folder:
            table = deltalake.DeltaTable(folder)
            _check_readable(table, root)
            return Snapshot(
                name=f"Delta version {table.version()}",
                root=root,
                files=list(_files(table, root)),
                columns=dict.fromkeys(field.name for field in table.schema().fields),
            )
    except InputError:
        raise
    except Exception as error:
        raise refusal(root, f"has a Delta log that deltalake cannot read ({first_line(error)})", "delta") from None


@contextmanager
def _local_log(root: Location) -> Iterator[str]:
    """A remote log is copied from its last checkpoint on, so that deltalake needs no credentials of its own."""
    if root.is_local:
        yield root.path
        return
    log = root / "_delta_log"
    first = json.loads(last.read())["version"] if (last := log / "_last_checkpoint").exists() else 0
    with tempfile.TemporaryDirectory() as folder:
        for info in log.children(recursive=True):
            version = info.base_name.partition(".")[0]
            if info.is_file and (not version.isdecimal() or int(version) >= first):
                copy = Path(folder, info.path[len(root.path) :].lstrip("/"))
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(root.at(info.path).read())
        yield folder


def _check_readable(table: Any, root: Location) -> None:
    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise refusal(root, f"uses the Delta feature {listing(unknown)}, which is not applied here", "delta")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise refusal(root, "uses column mapping, which is not applied here", "delta")
    if "deletionVectors" in features and _has_deletion_vectors(table):
        fault = "has deletion vectors, which are not applied here"
        raise refusal(root, fault, "delta", "Run REORG TABLE ... APPLY (PURGE)")


def _has_deletion_vectors(table: Any) -> bool:
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # the vectors' own files are not in a copy of the log
        return True


def _files(table: Any, root: Location) -> Iterator[DataFile]:
    added = pa.table(table.get_add_actions(flatten=True))
    partitions = {
        name: added[f"partition.{name}"].cast(pa.string()).to_pylist()
        for name in table.metadata().partition_columns
        if added.num_rows
    }
    for at, path in enumerate(added["path"].to_pylist()):
        location = Location.of(unquote(path)) if ":/" in path else root / unquote(path)
        yield DataFile(location, {name: values[at] for name, values in partitions.items()})

"""Delta tables, through the deltalake package."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.sources.declared import TableColumn, TableColumns, spark_type
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.lakehouse.deletion_vectors import deleted_rows
from ddimm_spark.sources.lakehouse.snapshot import Snapshot, TableFile, refusal
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

# Those of readers. The first two are applied here, and the rest do not change how a Parquet file is read.
_KNOWN_FEATURES = {
    *("deletionVectors", "columnMapping"),
    *("timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantShredding"),
}
_VECTORS_AT_ONCE = 16


def snapshot(root: Location) -> Snapshot:
    deltalake = needed("deltalake", f"the Delta table {root.name}", "lakehouse")
    try:
        with _local_log(root) as folder:
            table = deltalake.DeltaTable(folder)
            _check_readable(table, root)
            return Snapshot(f"Delta version {table.version()}", root, _files(table, root), _columns(table))
    except InputError:
        raise
    except Exception as error:
        raise refusal(root, f"has a Delta log that cannot be read here ({first_line(error)})", "delta") from None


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
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()}
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise refusal(root, f"uses the Delta feature {listing(unknown)}, which is not applied here", "delta")


def _columns(table: Any) -> TableColumns:
    """Under column mapping, a file has a column by its physical name or by its id."""
    mode, columns = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower(), {}
    for field in json.loads(table.schema().to_json())["fields"]:
        about = field["metadata"] if mode != "none" else {}
        columns[field["name"]] = TableColumn(
            names=[about.get("delta.columnMapping.physicalName", field["name"])],
            field_id=about["delta.columnMapping.id"] if mode == "id" else None,
            type=spark_type(field["type"]),
        )
    return columns


def _files(table: Any, root: Location) -> list[TableFile]:
    added = pa.table(table.get_add_actions(flatten=False))

    def locate(path: str) -> Location:
        return Location.of(path) if ":/" in path else root / unquote(path)

    def file(at: int) -> TableFile:
        partition = dict(added["partition"][at].items()) if "partition" in added.column_names else {}
        data = DataFile(locate(added["path"][at].as_py()), values=partition)
        if "deletion_vector" in added.column_names and (vector := added["deletion_vector"][at].as_py()):
            data = data._replace(deleted=deleted_rows(vector, locate))
        return TableFile(data, partition)

    with ThreadPoolExecutor(1 if root.is_local else _VECTORS_AT_ONCE) as pool:
        return list(pool.map(file, range(added.num_rows)))

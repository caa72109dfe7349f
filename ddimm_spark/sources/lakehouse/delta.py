"""Delta tables, through the deltalake package."""

from __future__ import annotations

import json
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ddimm_spark.errors import InputError, first_line, listing
from ddimm_spark.sources.declared import TableColumn, TableColumns, spark_type
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.lakehouse import delta_log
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
_ABSOLUTE = re.compile(r"(?P<origin>[a-zA-Z][\w+.-]*:(//[^/]*)?)?/(?P<path>.*)")


def snapshot(root: Location) -> Snapshot:
    deltalake = needed("deltalake", f"the Delta table {root.name}", "lakehouse")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            table, version = _opened(deltalake, root, Path(scratch))
            _check_readable(table, root)
            return Snapshot(f"Delta version {version}", root, _files(table, root), _columns(table))
    except InputError:
        raise
    except Exception as error:
        raise refusal(root, f"has a Delta log that cannot be read here ({first_line(error)})", "delta") from None


def _opened(deltalake: Any, root: Location, scratch: Path) -> tuple[Any, int]:
    """Give deltalake's table and its version. A remote log is copied, so that deltalake needs no credentials."""
    is_readable = root.is_local and not {"[", "]"} & set(root.path)  # deltalake panics at a bracket
    try:
        table = deltalake.DeltaTable(root.path if is_readable else delta_log.copied(root, scratch))
        return table, table.version()
    except deltalake.exceptions.DeltaError:
        copy = delta_log.copied(root, scratch) if is_readable else scratch
        version = delta_log.hide_sparks_own_types(copy)
        if version is None:
            raise
    return deltalake.DeltaTable(scratch), version


def _check_readable(table: Any, root: Location) -> None:
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()}
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise refusal(root, f"uses the Delta feature {listing(unknown)}, which is not applied here", "delta")


def _columns(table: Any) -> TableColumns:
    """Say how files hold each column. Under column mapping that is by its physical name or by its id."""
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    columns = {}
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
        """Find a file from its path in the log, which is escaped once more than on disk, relative or not."""
        if uri := _ABSOLUTE.fullmatch(path):
            return (Location.of(f"{uri['origin']}/") if uri["origin"] else root.at("")) / unquote(uri["path"])
        return root / unquote(path)

    def file(at: int) -> TableFile:
        partition = dict(added["partition"][at].items()) if "partition" in added.column_names else {}
        data = DataFile(locate(added["path"][at].as_py()), values=partition)
        if "deletion_vector" in added.column_names and (vector := added["deletion_vector"][at].as_py()):
            data = data._replace(deleted=deleted_rows(vector, locate))
        return TableFile(data, partition)

    with ThreadPoolExecutor(1 if root.is_local else _VECTORS_AT_ONCE) as pool:
        return list(pool.map(file, range(added.num_rows)))

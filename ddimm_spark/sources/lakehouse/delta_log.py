"""A local copy of a Delta table's log, for deltalake to read."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from ddimm_spark.sources.location import Location


def copied(root: Location, folder: Path) -> Path:
    """Copy the log from its last checkpoint on, and give the folder."""
    log = root / "_delta_log"
    first = json.loads(last.read())["version"] if (last := log / "_last_checkpoint").exists() else 0
    for info in log.children(recursive=True):
        version = info.base_name.partition(".")[0]
        if info.is_file and (not version.isdecimal() or int(version) >= first):
            copy = folder / info.path[len(root.path) :].lstrip("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(root.at(info.path).read())
    return folder


def hide_sparks_own_types(copy: Path) -> int | None:
    """Add a commit in which Spark's own types, such as MLlib's vectors, are declared as bytes.

    deltalake refuses the whole table for such a column. The answer is the table's version before that commit, or None
    if it has no such column.
    """
    log = copy / "_delta_log"
    for checksum in log.glob("*.crc"):  # which repeats the schema
        checksum.unlink()
    newest_first = sorted((file for file in log.iterdir() if file.name.partition(".")[0].isdecimal()), reverse=True)
    metadata = next((action for file in newest_first for action in _metadata_in(file)), {})
    declared = metadata.get("schemaString", "{}")
    schema = json.loads(declared, object_hook=lambda kind: "binary" if "sqlType" in kind else kind)
    if schema == json.loads(declared):
        return None
    version = int(newest_first[0].name.partition(".")[0])
    commit = {"metaData": metadata | {"schemaString": json.dumps(schema)}}
    (log / f"{version + 1:020}.json").write_text(json.dumps(commit))
    return version


def _metadata_in(file: Path) -> Iterator[dict[str, Any]]:
    if file.suffix == ".json":
        actions = [json.loads(line).get("metaData") for line in file.read_bytes().splitlines() if line]
    else:
        actions = pq.read_table(file, columns=["metaData"])["metaData"].drop_null().to_pylist(maps_as_pydicts="strict")
    return filter(None, actions)

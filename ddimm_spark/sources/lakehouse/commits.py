"""Which of a folder's plain files count, by the markers that their writers left."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from ddimm_spark.errors import InputError
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.lakehouse.roots import folders_above, unless_denied
from ddimm_spark.sources.location import Location

_LOG_OF_A_TABLE = re.compile(r"/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json)")
_OF_A_HIVE_TRANSACTION = re.compile(r"/(base|(delete_)?delta)_\d{7,}(_v?\d+)*/")
_LOG_OF_A_SINK = "_spark_metadata"


def committed(listed: Listing) -> Listing:
    """Leave out the files that a stream never committed. Folders whose rows cannot be told here are refused."""
    if listed.is_one_file:
        return listed
    _check_no_table_within(listed)
    _check_databricks(listed)
    check_not_transactional(listed.location, (info.path[len(listed.root.path) :] for info in listed.files))
    for log in _logs_of_sinks(listed):
        names = _in_sink(log)
        sink = f"{log.parent.resolved.path}/"
        outside = (info for info in listed.files if not listed.root.at(info.path).resolved.path.startswith(sink))
        others = {info.path for info in outside}
        kept = [info for info in listed.files if info.base_name in names or info.path in others]
        listed = replace(listed, files=kept)
    return listed


def check_not_transactional(folder: object, paths: Iterable[str]) -> None:
    if any(map(_OF_A_HIVE_TRANSACTION.search, paths)):
        raise InputError(
            f"{folder} is a transactional Hive table, and only Hive's metastore knows which of its base and delta "
            "folders count. Export it from Hive as Parquet."
        )


def _check_no_table_within(listed: Listing) -> None:
    for path in (*(file.path for file in listed.hidden), *(info.path for info in listed.files)):
        if log := _LOG_OF_A_TABLE.search(path, len(listed.root.path)):
            table = path[: log.start()]
            if any(info.path.startswith(table + "/") for info in listed.files):
                raise InputError(
                    f"{listed.location} takes in the table {listed.root.at(table)}, whose log says which files count. "
                    "Name that table alone."
                )


def _logs_of_sinks(listed: Listing) -> set[Location]:
    """Find the logs of Spark's streaming writer, within the listing, or above it if that is a partition."""
    above = [folder / _LOG_OF_A_SINK for folder in folders_above(listed.root.resolved)]
    within = {file.parent for file in listed.hidden if file.parent.name == _LOG_OF_A_SINK}
    return within | {log for log in above if unless_denied(log.exists)}


def _in_sink(log: Location) -> set[str]:
    """Give the names of the committed files, which are unique wherever the folder has moved.

    The log has a file for each batch, and now and then a compact one that holds all the batches up to its own.
    """
    matches = (re.fullmatch(r"(\d+)(\.compact)?", info.base_name) for info in log.children())
    batches = sorted((int(match[1]), match[0]) for match in matches if match)
    first = max((number for number, name in batches if name.endswith(".compact")), default=0)
    lines = [line for number, name in batches if number >= first for line in (log / name).read().splitlines()[1:]]
    try:
        entries = [json.loads(line) for line in lines if line]
        return {unquote(entry["path"].rpartition("/")[2]) for entry in entries if entry["action"] == "add"}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{log} is damaged, so the committed files are unknown. Restore it.") from None


def _check_databricks(listed: Listing) -> None:
    """Refuse an unfinished job of Databricks, which writes `_started_ID` first and `_committed_ID` at the end."""
    markers = {file.path: file for file in listed.hidden if file.name.startswith(("_started_", "_committed_"))}
    added, removed, unfinished = set(), set(), set()
    for marker in markers.values():
        if marker.name.startswith("_committed_"):
            commit = _commit(marker)
            added |= {(marker.parent / name).path for name in commit.get("added", ())}
            removed |= {(marker.parent / name).path for name in commit.get("removed", ())}
        elif (marker.parent / marker.name.replace("_started_", "_committed_")).path not in markers:
            unfinished.add(marker.parent.path)
    for info in listed.files:
        file = listed.root.at(info.path)
        if info.path in removed or (info.path.rpartition("/")[0] in unfinished and info.path not in added):
            raise InputError(
                f"{file} is uncommitted or superseded, by the _started_ and _committed_ markers beside it. Wait for "
                "the job that writes it, or run VACUUM on the folder, or pass Databricks' own DataFrame of it."
            )


def _commit(marker: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(marker.read()))
    except (ValueError, TypeError):
        return {}

"""Folders with no log, whose markers show that some of their files do not count."""

from __future__ import annotations

import json
import re
from typing import Any

from ddimm_spark.errors import InputError
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.location import Location

_OF_A_HIVE_TRANSACTION = re.compile(r"/(delete_)?delta_\d{7,}_\d{7,}(_\d+)?/")


def check(listed: Listing) -> None:
    """Databricks writes `_started_ID` before a job's files, and lists them in `_committed_ID` once it has finished."""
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
        if _OF_A_HIVE_TRANSACTION.search(info.path, len(listed.root.path)):
            raise InputError(f"{listed.location} is a transactional Hive table. Export it from Hive as Parquet.")


def _commit(marker: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(marker.read()))
    except (ValueError, TypeError):
        return {}

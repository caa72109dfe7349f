"""Parquet files through Spark's own reader, where the executors' Python cannot reach their file system."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from ddimm_spark.engines.spark.failures import plain_errors
from ddimm_spark.errors import DDIMMError, InputError, without_secrets
from ddimm_spark.sources.lakehouse.commits import check_not_transactional
from ddimm_spark.sources.lakehouse.roots import is_within_a_table

_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json", "_spark_metadata")


def parquet(session: Any, uri: str) -> Any:
    _check_no_log(session, uri.rstrip("/"))
    try:
        with plain_errors():
            frame = session.read.options(**_with_partitions(uri)).parquet(uri)
            files = frame.inputFiles()
    except DDIMMError as error:
        raise InputError(
            f"Only Spark can reach {without_secrets(uri)}, and it cannot read that as Parquet. {error} For other "
            "formats, pass a DataFrame; on HDFS, install the 'hdfs' extra."
        ) from None
    check_not_transactional(without_secrets(uri), files)
    return frame


def _with_partitions(uri: str) -> dict[str, str]:
    """Give the options that make the year in `visits/year=2024` a column, as it is where Arrow reads."""
    match = re.match(r"(\w+://[^/]*[^=*?{\[]*)/[^/=]+=", uri)
    return {"basePath": match[1]} if match else {}


def _check_no_log(session: Any, uri: str) -> None:
    """Refuse a table with a log. Spark's Parquet reader heeds only a streaming sink's, if the sink is named."""
    folder = uri
    while True:
        for log in _LOGS:
            if (folder, log) != (uri, "_spark_metadata") and _exists(session, f"{folder}/{log}"):
                raise InputError(
                    f"{without_secrets(folder)} is a table with a log ({log}). Read it with Spark, and pass the "
                    "DataFrame."
                )
        if not is_within_a_table(folder.partition("://")[2]):
            return
        folder = folder.rpartition("/")[0]


def _exists(session: Any, uri: str) -> bool:
    with suppress(DDIMMError), plain_errors():  # it is absent, or access to it is denied
        session.read.format("binaryFile").load(uri).inputFiles()
        return True
    return False

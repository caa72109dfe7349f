"""What a table's log says."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ddimm_spark.errors import InputError
from ddimm_spark.sources.declared import TableColumns
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.location import Location

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "null")  # in the names of Delta's folders and of Iceberg's


class TableFile(NamedTuple):
    data: DataFile
    partition: Mapping[str, pa.Scalar]  # by the names of the fields that the table was partitioned by at the time


@dataclass(frozen=True)
class Snapshot:
    name: str  # such as "Delta version 7"
    root: Location
    files: list[TableFile]
    columns: TableColumns
    warnings: list[str] = field(default_factory=list)
    unescape: Callable[[str], str] = unquote  # for the name of a partition's folder

    def files_at(self, place: Location) -> list[DataFile]:
        """Those of a partition or a pattern within the table. The log decides, whatever folder a file lies in."""
        files = self.files
        for name in place.path.removeprefix(self.root.path).split("/"):
            if name not in ("", "data"):
                pattern = re.sub(r"\{[^{}]+\}", "*", name)
                files = [file for file in files if self._fits(file, pattern)]
        return [file.data for file in files]

    def _fits(self, file: TableFile, pattern: str) -> bool:
        key, is_partition, wanted = map(self.unescape, pattern.partition("="))
        if not is_partition:
            names = [file.data.location.name, *(f"{key}={value.as_py()}" for key, value in file.partition.items())]
            return any(fnmatchcase(name, pattern) for name in names)
        if key not in file.partition:
            raise InputError(
                f"The table {self.root} has files that are not partitioned by {key}, and they may hold rows of "
                f"{pattern}. Name the whole table, and choose the rows with --subset."
            )
        return _is_written(file.partition[key], wanted, is_pattern=bool(re.search(r"[*?]", pattern)))


def _is_written(value: pa.Scalar, text: str, is_pattern: bool) -> bool:
    if not value.is_valid:
        return text in (*_NULLS, "*")
    if is_pattern:
        return fnmatchcase(str(value.as_py()), text)
    kinds: Sequence[pa.DataType] = (
        [pa.timestamp("us"), value.type] if pa.types.is_timestamp(value.type) else [value.type]
    )
    for kind in kinds:  # a timestamp may be written without its zone
        with suppress(pa.ArrowException):
            return bool(pa.scalar(text).cast(kind).cast(value.type) == value)
    return False


def refusal(table: Location, fault: str, spark_format: str, remedy: str = "") -> InputError:
    """For a table that cannot be read rightly here."""
    through_spark = f"spark.read.format({spark_format!r}).load(path) to ddimm_spark.fit"
    ways = f"{remedy}, or pass {through_spark}" if remedy else f"Pass {through_spark}, or export it as Parquet"
    return InputError(f"{table} {fault}. {ways}.")

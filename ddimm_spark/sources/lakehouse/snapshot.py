"""What a table's log says."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ddimm_spark.errors import InputError
from ddimm_spark.sources import patterns
from ddimm_spark.sources.declared import TableColumns
from ddimm_spark.sources.formats.parquet import DataFile
from ddimm_spark.sources.location import Location

_HIVES_NULL = "__HIVE_DEFAULT_PARTITION__"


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
    null: str = _HIVES_NULL  # as such a name has it

    def files_at(self, place: Location) -> list[DataFile]:
        """Give the files of a partition or a pattern in the table. The log decides, whatever folder a file lies in."""
        chosen = set()
        for path in patterns.choices(place.path.removeprefix(self.root.path)):
            places = list(range(len(self.files)))
            for name in path.split("/"):
                if name not in ("", "data"):
                    places = [at for at in places if self._fits(self.files[at], name)]
                    self._check_one_null(name, places)
            chosen.update(places)
        return [self.files[at].data for at in sorted(chosen)]

    def _check_one_null(self, name: str, places: Sequence[int]) -> None:
        key, _, wanted = map(self.unescape, name.partition("="))
        if wanted == self.null and len({self.files[at].partition[key].is_valid for at in places}) > 1:
            raise InputError(
                f"{name} in {self.root} holds both the word and the missing value. Name the whole table, and choose "
                f"the rows with --subset, as in 'is.na({key})'."
            )

    def _fits(self, file: TableFile, pattern: str) -> bool:
        key, is_partition, wanted = map(self.unescape, pattern.partition("="))
        if not is_partition:
            names = [file.data.location.name, *(f"{key}={value.as_py()}" for key, value in file.partition.items())]
            return any(patterns.fields(name, pattern) is not None for name in names)
        if key not in file.partition:
            raise InputError(
                f"The table {self.root} has files that are not partitioned by {key}, and they may hold rows of "
                f"{pattern}. Name the whole table, and choose the rows with --subset."
            )
        value = file.partition[key]
        if patterns.WILDCARD.search(pattern):
            text = str(value.as_py()) if value.is_valid else self.null
            return patterns.fields(f"={text}".replace("/", "%2F"), f"={wanted}".replace("/", "%2F")) is not None
        return _is_written(value, wanted) if value.is_valid else wanted in (self.null, _HIVES_NULL)


def _is_written(value: pa.Scalar, text: str) -> bool:
    kinds: Sequence[pa.DataType] = (
        [pa.timestamp("us"), value.type] if pa.types.is_timestamp(value.type) else [value.type]
    )
    for kind in kinds:  # a timestamp may be written without its zone
        with suppress(pa.ArrowException):
            return bool(pa.scalar(text).cast(kind).cast(value.type) == value)
    return False


def refusal(table: Location, fault: str, spark_format: str, remedy: str = "") -> InputError:
    """Make the error for a table that cannot be read rightly here."""
    through_spark = f"spark.read.format({spark_format!r}).load(path) to ddimm_spark.fit"
    ways = f"{remedy}, or pass {through_spark}" if remedy else f"Pass {through_spark}, or export it as Parquet"
    return InputError(f"{table} {fault}. {ways}.")

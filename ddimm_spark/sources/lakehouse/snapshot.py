"""What a table's log says."""

from __future__ import annotations

from dataclasses import dataclass, field

from ddimm_spark.errors import InputError
from ddimm_spark.sources.formats.parquet import Columns, DataFile
from ddimm_spark.sources.location import Location


@dataclass(frozen=True)
class Snapshot:
    name: str  # such as "Delta version 7"
    root: Location
    files: list[DataFile]
    columns: Columns
    warnings: list[str] = field(default_factory=list)


def refusal(table: Location, fault: str, spark_format: str, remedy: str = "") -> InputError:
    """For a table that cannot be read rightly here."""
    through_spark = f"spark.read.format({spark_format!r}).load(path) to ddimm_spark.fit"
    ways = f"{remedy}, or pass {through_spark}" if remedy else f"Pass {through_spark}, or export it as Parquet"
    return InputError(f"{table} {fault}. {ways}.")

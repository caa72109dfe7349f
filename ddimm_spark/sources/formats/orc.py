"""ORC, as Hive and Spark write it. A task reads one stripe."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.base import Source, Split, TableSplit
from ddimm_spark.sources.calendar import has_julian_dates, rebased
from ddimm_spark.sources.declared import spark_type
from ddimm_spark.sources.files import Files, Format, reading
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.orc_footer import has_old_calendar, writer_zone

_USUAL_YEARS = (1900, 2100)


@contextmanager
def _opened(file: Location) -> Iterator[tuple[Any, pa.NativeFile]]:
    with reading(file), file.system.open_input_file(file.path) as stream:
        yield import_module("pyarrow.orc").ORCFile(stream), stream


@dataclass(frozen=True)
class _Stripe:
    location: Location
    number: int
    file: str = ""

    @property
    def n_rows(self) -> int:
        """Count the stripe's rows, which Arrow does not tell without reading a column."""
        with _opened(self.location) as (orc, _):
            return orc.read_stripe(self.number, orc.schema.names[:1]).num_rows

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        with _opened(self.location) as (orc, stream):
            batch = orc.read_stripe(self.number, columns)
            zone = partial(writer_zone, orc, stream, self.number)
            table = {name: self._as_declared(batch[name], orc.schema.field(name), zone) for name in columns}
            for name, values in table.items():
                if has_julian_dates(values) and has_old_calendar(orc, stream):
                    table[name] = rebased(values, "UTC", name)
        return TableSplit(pa.table(table)).read(columns, rows)

    def _as_declared(self, values: pa.Array, field: pa.Field, zone: Callable[[], str]) -> pa.Array:
        if not pa.types.is_timestamp(field.type):
            return values.cast(_declared(field))
        if _has_overflowed(values):
            raise InputError(
                f"{field.name} in {self.location} has timestamps outside the years 1678 to 2261, which cannot be read "
                "from ORC. Store it as a date, or the table as Parquet."
            )
        if field.type.tz or not _declared(field).tz:
            return values
        written_in = re.sub(r"^(GMT|UTC)(?=[-+])", "", zone())  # Spark stores an instant by the clock of its Java
        try:
            return pc.assume_timezone(values, written_in).cast(_declared(field), safe=False)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{field.name} in {self.location} was stored by the clock of {written_in}, and its instants cannot be "
                f"told here ({first_line(error)}). Pass Spark's DataFrame of it, or store it as Parquet."
            ) from None


def _declared(field: pa.Field) -> pa.DataType:
    """Give the type that Spark notes beside a timestamp without a zone, or an interval, which it stores as numbers."""
    if pa.types.is_list(field.type) and pa.types.is_integer(field.type.value_type):
        return pa.list_(_declared(field.type.value_field))
    return spark_type((field.metadata or {}).get(b"spark.sql.catalyst.type", b"").decode()) or field.type


def _has_overflowed(times: pa.Array) -> bool:
    """Say whether times wrapped around, as in older releases of Arrow: 9999-12-31 becomes an odd nanosecond in 1816."""
    years = pc.year(times.filter(pc.not_equal(pc.nanosecond(times), 0))).to_numpy()
    return bool(((years < _USUAL_YEARS[0]) | (years > _USUAL_YEARS[1])).any())


class _OrcSource(Source):
    def __init__(self, label: str, file: Location) -> None:
        with _opened(file) as (orc, _):
            self.label, self.names, self.n_rows, self._schema = label, orc.schema.names, orc.nrows, orc.schema
            self._stripes = [_Stripe(file, number) for number in range(orc.nstripes)]

    def types(self, column: str) -> set[pa.DataType]:
        return {_declared(self._schema.field(column))}

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        if not self._stripes:
            return []
        return [next(self._stripes[0].read(columns, rows))]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        return self._stripes


def _open(files: Files) -> Source:
    (file,) = files.paths
    return _OrcSource(files.label, file)


FORMAT = Format((".orc",), _open, start=b"ORC")

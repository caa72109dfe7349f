"""ORC, as Hive and Spark write it. A task reads one stripe."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import Source, Split, TableSplit
from ddimm_spark.sources.files import Files, Format, reading
from ddimm_spark.sources.location import Location

_USUAL_YEARS = (1900, 2100)


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    with reading(file), file.system.open_input_file(file.path) as stream:
        yield import_module("pyarrow.orc").ORCFile(stream)


@dataclass(frozen=True)
class _Stripe:
    location: Location
    number: int
    file: str = ""

    @property
    def n_rows(self) -> int:
        """Arrow does not tell it without reading a column."""
        with _opened(self.location) as orc:
            return orc.read_stripe(self.number, orc.schema.names[:1]).num_rows

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        with _opened(self.location) as orc:
            table = pa.Table.from_batches([orc.read_stripe(self.number, columns)])
        for name in table.column_names:
            if pa.types.is_timestamp(table[name].type) and _has_overflowed(table[name]):
                raise InputError(
                    f"{name} in {self.location} has timestamps outside the years 1678 to 2261, which cannot be read "
                    "from ORC. Store it as a date, or the table as Parquet."
                )
        return TableSplit(table).read(columns, rows)


def _has_overflowed(times: pa.ChunkedArray) -> bool:
    """Arrow counts nanoseconds, and its older releases wrap around: 9999-12-31 becomes an odd nanosecond in 1816."""
    years = pc.year(times.filter(pc.not_equal(pc.nanosecond(times), 0))).to_numpy()
    return bool(((years < _USUAL_YEARS[0]) | (years > _USUAL_YEARS[1])).any())


class _OrcSource(Source):
    def __init__(self, label: str, file: Location) -> None:
        with _opened(file) as orc:
            self.label, self.names, self.n_rows, self._schema = label, orc.schema.names, orc.nrows, orc.schema
            self._stripes = [_Stripe(file, number) for number in range(orc.nstripes)]

    def types(self, column: str) -> set[pa.DataType]:
        return {self._schema.field(column).type}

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

"""What every kind of input offers: column names, a few rows, and splits that tasks read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from ddimm_spark.errors import InputError
from ddimm_spark.sources.labelled import Labelled

SPLIT_RESPONSES = 1 << 21  # read by one task, where the format allows
MISSING_WORDS = ("NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", ".", "NULL", "null", "#N/A", "<NA>", "\\N", "NaT")


def at_least_one(columns: list[str], available: Sequence[str]) -> list[str]:
    """Where no column is wanted, one must still be read for the number of rows."""
    return columns or list(available[:1])


class Split(Protocol):
    """A part of the input that one task reads. It is sent to that task."""

    @property
    def file(self) -> str: ...

    @property
    def n_rows(self) -> int | None:
        """The number of rows, which may be unknown only for a whole file."""

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        """The columns, in batches of about `rows` rows."""


class Source(ABC):
    label: str  # for messages
    names: list[str]
    n_rows: int | None  # an estimate will do
    columnar = True  # reading some columns is cheaper than reading all
    listable = True  # the driver can list its splits without holding their data
    delimiter = ","  # of a text file: a hint to its decimal mark
    warnings: Sequence[str] = ()
    passed_over: Sequence[str] = ()  # files that it was given, but that have none of the model's columns
    frame: Any = None  # the Spark DataFrame, if it is one
    identity: dict[str, Any] | None = None  # the path, a digest that shows any change, the files read, a snapshot

    @abstractmethod
    def types(self, column: str) -> set[pa.DataType]:
        """The column's type in each file."""

    @abstractmethod
    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        """Give about this many rows, from several places if that is cheap."""

    @abstractmethod
    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        """Divide the input among tasks. `width` is the number of responses in a row."""

    def is_text(self, column: str) -> bool:
        """Whether the column's type must be worked out from its values, as in a CSV file."""
        return False

    def in_paths(self, column: str) -> set[str | None]:
        """All the column's values, if they come from the names of folders or files."""
        return set()

    def labelled(self, column: str) -> list[Labelled]:
        """The column in each file that has labels for its codes."""
        return []

    def described_as(self, column: str) -> str | None:
        """The column's own label, such as "Age at entry"."""
        return None

    def may_be_missing(self, column: str) -> bool:
        return True

    def keeps_order(self, column: str) -> bool:
        """Whether someone declared the column a category and chose its order, as in pandas and R."""
        return False

    def check_unique(self, columns: Sequence[str]) -> None:
        counts = Counter(self.names)
        for column in columns:
            if counts[column] > 1:
                raise InputError(f"{self.label} has {counts[column]} columns named {column!r}. Rename all but one.")


@dataclass(frozen=True)
class TableSplit:
    table: pa.Table
    file: str = ""

    @property
    def n_rows(self) -> int:
        return self.table.num_rows

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        table = self.table.select(list(columns))
        for start in range(0, table.num_rows, rows):
            yield table.slice(start, rows)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling a slice of a table would carry the whole of its buffers.
        return unpack, (pack(self.table), self.file)


def pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unpack(packed: bytes, file: str = "") -> TableSplit:
    return TableSplit(pa.ipc.open_stream(packed).read_all(), file)


def slices(table: pa.Table, width: int, file: str = "") -> list[TableSplit]:
    rows = max(SPLIT_RESPONSES // width, 1)
    return [TableSplit(table.slice(start, rows), file) for start in range(0, table.num_rows, rows)]


def spread_rows(table: pa.Table, rows: int) -> list[pa.Table]:
    """A table's rows, or stretches from all over it."""
    if table.num_rows <= rows:
        return [table]
    return [table.slice(table.num_rows * part // 4, max(rows // 4, 1)) for part in range(4)]

"""Several sources as one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from ddimm_spark.sources.base import Source, Split, at_least_one
from ddimm_spark.sources.files import Constants, lacks, with_constants
from ddimm_spark.sources.labelled import Labelled

_FEWEST_ROWS_OF_A_PART = 64  # in a sample
_MOST_PARTS_SAMPLED = 32


class Member(NamedTuple):
    source: Source
    file: str  # empty where the source has many, and names them itself
    constants: Constants

    def stored(self, columns: Sequence[str]) -> list[str]:
        """Choose which of these columns to read from the member. With none, any one gives the number of rows."""
        return at_least_one([name for name in columns if name not in self.constants], self.source.names)


@dataclass(frozen=True)
class _PartSplit:
    inner: Split
    file: str
    constants: Constants
    first: str  # a column that it has

    @property
    def n_rows(self) -> int | None:
        return self.inner.n_rows

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        stored = [name for name in columns if name not in self.constants] or [self.first]
        for table in self.inner.read(stored, rows):
            yield with_constants(table, self.constants, columns, table.num_rows)


class Together(Source):
    def __init__(self, label: str, parts: Sequence[Member]) -> None:
        self.label, self._parts = label, parts
        sources = [part.source for part in parts]
        self.names = list(dict.fromkeys(name for part in parts for name in (*part.source.names, *part.constants)))
        self.n_rows = sum(source.n_rows or 0 for source in sources)
        self.columnar = all(source.columnar for source in sources)
        self.delimiter = next((source.delimiter for source in sources if source.delimiter != ","), ",")
        self.warnings = [warning for source in sources for warning in source.warnings]

    def storing(self, column: str) -> list[Source]:
        for part in self._parts:
            if column not in part.constants and column not in part.source.names:
                raise lacks(part.file or part.source.label, column)
        return [part.source for part in self._parts if column not in part.constants]

    def types(self, column: str) -> set[pa.DataType]:
        stored = {kind for source in self.storing(column) for kind in source.types(column)}
        return stored | {pa.string()} if self.in_paths(column) else stored

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        parts = self._parts[:: 1 + len(self._parts) // _MOST_PARTS_SAMPLED]
        return [
            with_constants(table, part.constants, columns, table.num_rows)
            for part in parts
            for table in part.source.head(part.stored(columns), max(rows // len(parts), _FEWEST_ROWS_OF_A_PART))
        ]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        return [
            _PartSplit(split, part.file or split.file, part.constants, part.stored(columns)[0])
            for part in self._parts
            for split in part.source.splits(part.stored(columns), width)
        ]

    def is_text(self, column: str) -> bool:
        return bool(self.in_paths(column)) or any(source.is_text(column) for source in self.storing(column))

    def in_paths(self, column: str) -> set[str | None]:
        ours = {part.constants[column] for part in self._parts if column in part.constants}
        return ours.union(*(source.in_paths(column) for source in self.storing(column)))

    def labelled(self, column: str) -> list[Labelled]:
        return [labels for source in self.storing(column) for labels in source.labelled(column)]

    def described_as(self, column: str) -> str | None:
        return next(filter(None, (source.described_as(column) for source in self.storing(column))), None)

    def may_be_missing(self, column: str) -> bool:
        return None in self.in_paths(column) or any(source.may_be_missing(column) for source in self.storing(column))

    def keeps_order(self, column: str) -> bool:
        return any(source.keeps_order(column) for source in self.storing(column))

    def check_unique(self, columns: Sequence[str]) -> None:
        for part in self._parts:
            part.source.check_unique(columns)

"""A table with no id column, each of whose rows is a subject."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.sources.base import Source, Split, at_least_one
from ddimm_spark.sources.folders.together import Member, Together

ROWS = "rows"  # as in --subject rows


@dataclass(frozen=True)
class _NumberedSplit:
    inner: Split
    before: int  # rows of its file
    with_file: bool
    first: str  # a column that it has

    @property
    def file(self) -> str:
        return self.inner.file

    @property
    def n_rows(self) -> int | None:
        return self.inner.n_rows

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        before = self.before
        for table in self.inner.read([name for name in columns if name != ROWS] or [self.first], rows):
            yield _numbered(table, before, self.file if self.with_file else None)
            before += table.num_rows


def _numbered(table: pa.Table, before: int, file: str | None) -> pa.Table:
    numbers = pa.array(np.arange(before + 1, before + table.num_rows + 1))
    if file is not None:
        numbers = pc.binary_join_element_wise(file, numbers.cast(pa.string()), ":")
    return table.append_column(ROWS, numbers)


class Numbered(Together):
    """The column ROWS counts from 1. With several files it is text, such as `a.csv:17`."""

    def __init__(self, source: Source, several_files: bool) -> None:
        super().__init__(source.label, [Member(source, "", {})])
        self._source, self._several = source, several_files
        self.names = [*source.names, ROWS]
        self.identity = source.identity

    def storing(self, column: str) -> list[Source]:
        return [] if column == ROWS else [self._source]

    def _stored(self, columns: Sequence[str]) -> list[str]:
        return at_least_one([name for name in columns if name != ROWS], self._source.names)

    def types(self, column: str) -> set[pa.DataType]:
        return super().types(column) or {pa.string() if self._several else pa.int64()}

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        tables = self._source.head(self._stored(columns), rows)
        return [_numbered(table, 0, "" if self._several else None) for table in tables]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        stored = self._stored(columns)
        before = Counter[str]()
        numbered = []
        for split in self._source.splits(stored, width):
            numbered.append(_NumberedSplit(split, before[split.file], self._several, stored[0]))
            before[split.file] += split.n_rows or 0
        return numbered

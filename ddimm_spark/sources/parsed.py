"""Text that is parsed once for both the plan and the cut."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from ddimm_spark.sources.base import Source, Split, TableSplit
from ddimm_spark.sources.folders.together import Member, Together

Holding = Callable[[Any, int], Callable[[], Any] | None]  # keeps a value of so many bytes, if there is room


class ParsedOnce(Together):
    def __init__(self, source: Source, columns: Sequence[str], width: int, hold: Holding) -> None:
        super().__init__(source.label, [Member(source, "", {})])
        self.identity = source.identity
        splits = source.splits(columns, width)
        self._splits = [one if isinstance(one, TableSplit) else _KeptSplit(one, columns, hold) for one in splits]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        return self._splits


class _KeptSplit:
    """Its first reading parses all the `columns` and keeps them, if they fit, until they are all read again."""

    def __init__(self, inner: Split, columns: Sequence[str], hold: Holding) -> None:
        self.inner, self.columns, self.hold = inner, columns, hold
        self.file, self.n_rows, self.is_first = inner.file, inner.n_rows, True
        self.was_read = False
        self.held: list[Callable[[], pa.Table]] | None = None

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        if not (self.is_first or self.held):
            return self.inner.read(columns, rows)
        return self._kept(columns, rows)

    def _kept(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        tables = self._parsed(rows) if self.held is None else (table() for table in self.held)
        for table in tables:
            yield from TableSplit(table).read(columns, rows)
        if len(columns) == len(self.columns) and self.was_read:
            self.held = None
        self.was_read = True

    def _parsed(self, rows: int) -> Iterator[pa.Table]:
        self.is_first = False
        held: list[Callable[[], pa.Table]] | None = []
        for table in self.inner.read(self.columns, rows):
            if held is not None:
                kept = self.hold(table, table.nbytes)
                held = None if kept is None else [*held, kept]
            yield table
        self.held = held

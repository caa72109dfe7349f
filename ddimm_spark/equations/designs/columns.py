"""How a large cell holds a column of its design: once a subject if no subject varies in it, and otherwise in parts."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array

_PROBED = 16  # subjects, who show cheaply that most columns vary


class Parts:
    """A column that stays in the pieces in which it was read. Joining them would double its memory for a while."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self.parts, self.edges = parts, [0, *accumulate(map(len, parts))]

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.concatenate(self.parts, dtype=dtype)

    def rearranged(self, ranges: Sequence[slice]) -> Parts:
        """These ranges of rows, end to end. Nothing is copied."""
        found = []
        for rows in ranges:
            for at in range(bisect_right(self.edges, rows.start) - 1, bisect_left(self.edges, rows.stop)):
                found.append(self.parts[at][max(rows.start - self.edges[at], 0) : rows.stop - self.edges[at]])
        return Parts(found)

    def __getitem__(self, rows: Array | slice) -> Column:
        """Only for a range of rows with both its ends and no step, or for places in rising order."""
        if isinstance(rows, slice):
            return self.rearranged([rows])
        by_part = np.split(rows, np.searchsorted(rows, self.edges[1:-1]))
        firsts = self.edges[:-1]
        return np.concatenate([part[at - first] for part, at, first in zip(self.parts, by_part, firsts, strict=True)])


Column = Array | Parts


def stacked(columns: Sequence[Column], length: int, spare: int = 0) -> Array:
    """The columns as rows of floating point, with `spare` unfilled rows below them."""
    rows = np.empty((len(columns) + spare, length))
    for row, column in zip(rows, columns, strict=False):
        if isinstance(column, Parts):
            np.concatenate(column.parts, out=row)
        else:
            row[:] = column
    return rows


def against_previous(compare: np.ufunc, values: Array, starts: Array) -> Array:
    """compare(value, the one before) for each response but the first of all; false where a subject begins."""
    marks = compare(values[1:], values[:-1])
    marks[starts[1:-1] - 1] = False
    return marks


def is_once_each(column: Column, starts: Array) -> bool:
    """Whether it has a value for each subject. Only its length tells, and with a response each it makes no odds."""
    return bool(len(column) < starts[-1])


def once_each(column: Column, starts: Array) -> Column:
    """A value for each subject, if none varies in it. Otherwise the column as it is."""
    if is_once_each(column, starts):
        return column
    for some in (starts[: _PROBED + 1], starts):
        values = np.asarray(column[0 : some[-1]])
        if against_previous(np.not_equal, values, some).any():
            return column
    return values.take(starts[:-1])


def in_full(column: Column, starts: Array) -> Column:
    """A value for each response."""
    return np.repeat(column, np.diff(starts)) if is_once_each(column, starts) else column

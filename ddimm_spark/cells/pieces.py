"""A piece: some of one cell's responses, packed to travel.

It is a list of series. A series is some neighbouring rows of one subject in one cell, which are moved as one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, against_previous
from ddimm_spark.equations.kernel.loading import kernel_here
from ddimm_spark.equations.kernel.rows import copy_ranges
from ddimm_spark.responses.frame import Labels, narrow

# Variables have the names of `Cell`'s fields, and "time", "local_time", "cluster", a survey's "unit", REPLICATE + the
# name of each of its replicate weights, those of the design's parts, and FURTHER + the name of each variable of a
# further formula.
Variables = dict[str, Array]
FURTHER, REPLICATE = "+", "replicate "
CARRIED = "(carried) "  # before the name of a further variable that only a later question wants

_PROBED = 16  # series, which show cheaply that most variables change within them


@dataclass(frozen=True)
class Piece:
    """Some series of one cell. They may lie among others in `by_response`, and are copied out only to travel."""

    subjects: Labels  # of each series, as are the next three
    starts: Array
    lengths: Array
    by_series: Variables
    by_response: Variables
    kernel: str = field(default_factory=kernel_here)

    @classmethod
    def of(cls, subjects: Labels, starts: Array, variables: Variables, may_be_steady: Collection[str]) -> Piece:
        """Make a piece of the series at `starts`, which includes the end.

        The variables that `may_be_steady` are held once a series, if they change in none.
        """
        steady = [name for name in may_be_steady if is_steady(variables[name], starts)]
        by_series = {name: variables[name][starts[:-1]] for name in steady}
        by_response = {name: values for name, values in variables.items() if name not in by_series}
        return cls(subjects, starts[:-1], np.diff(starts), by_series, by_response)

    def dealt(self, cells: Array) -> Iterator[tuple[int, Piece]]:
        """A piece for each cell that occurs, from each series' cell."""
        if cells.min() == cells.max():
            yield int(cells[0]), replace(self, subjects=self.subjects.used())
            return
        by_series, by_response = _narrow(self.by_series), _narrow(self.by_response)
        order = np.argsort(narrow(cells), kind="stable")
        starts = narrow(self.starts)
        lengths = narrow(self.lengths)
        for series in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            subjects = self.subjects[series].used()
            of_series = {name: v[series] for name, v in by_series.items()}
            subjects = Labels(subjects.values, narrow(subjects.codes))
            yield int(cells[series[0]]), Piece(subjects, starts[series], lengths[series], of_series, by_response)

    @property
    def nbytes(self) -> int:
        """The size of the piece's own rows."""
        of_series = (self.subjects.values, self.subjects.codes, self.starts, self.lengths, *self.by_series.values())
        a_row = sum(values.itemsize for values in self.by_response.values())
        return sum(values.nbytes for values in of_series) + a_row * int(self.lengths.sum())

    def of_series(self, chosen: Array | slice) -> Piece:
        """Some of its series, which still lie among the others."""
        by_series = {name: values[chosen] for name, values in self.by_series.items()}
        subjects = self.subjects[chosen].used()
        return Piece(subjects, self.starts[chosen], self.lengths[chosen], by_series, self.by_response, self.kernel)

    def ends_apart(self) -> tuple[Piece | None, Piece]:
        """Set apart its first and last subject, or cluster, who may go on in another piece. Theirs is a copy."""
        owners = self.by_series.get("cluster", self.subjects.codes)
        inner = np.flatnonzero((owners != owners[0]) & (owners != owners[-1]))
        if not len(inner):
            return None, self.copied()
        first = inner[0]
        end = inner[-1] + 1
        return self.of_series(slice(first, end)), self.of_series(np.r_[:first, end : len(owners)]).copied()

    def copied(self) -> Piece:
        """Copy the piece's rows, so that they are its own and lie end to end."""
        places = edges(self.lengths)
        own = {name: np.empty(places[-1], values.dtype) for name, values in self.by_response.items()}
        copy_ranges(list(self.by_response.values()), self.starts, self.lengths, list(own.values()), places[:-1])
        return replace(self, starts=places[:-1], by_response=own)

    def __reduce__(self) -> tuple[Any, ...]:
        by_response = _narrow(self.copied().by_response)
        subjects = Labels(self.subjects.values, narrow(self.subjects.codes))
        return _unpacked, (subjects, narrow(self.lengths), _narrow(self.by_series), by_response, self.kernel)


def _unpacked(subjects: Labels, lengths: Array, by_series: Variables, by_response: Variables, kernel: str) -> Piece:
    return Piece(subjects, edges(lengths)[:-1], lengths, by_series, by_response, kernel)


def edges(lengths: Array) -> Array:
    """Where each range starts, and then where the last ends."""
    ends = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=ends[1:])
    return ends


def is_steady(values: Array, starts: Array) -> bool:
    """Whether the values are constant from each start to the next."""
    some_and_all = (starts[: _PROBED + 1], starts)
    return not any(against_previous(np.not_equal, values[: some[-1]], some).any() for some in some_and_all)


def _narrow(variables: Variables) -> Variables:
    """Put variables into their smallest types. Real times stay real, which says that they are not on a grid."""

    def keeps_type(name: str) -> bool:
        return variables[name].dtype.kind in ("f" if name == "time" else "UM")

    return {name: np.ascontiguousarray(v if keeps_type(name) else narrow(v)) for name, v in variables.items()}

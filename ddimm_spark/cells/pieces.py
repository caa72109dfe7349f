"""A piece: some of one cell's responses, packed to travel.

It is a list of series. A series is some neighbouring rows of one subject in one cell, which are moved as one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, against_previous
from ddimm_spark.equations.kernel.library import COMPILED, kernel_here
from ddimm_spark.equations.kernel.rows import copy_ranges
from ddimm_spark.responses.frame import Labels, narrow

# Variables have the names of `Cell`'s fields, and "time", a survey's "unit", those of the design's parts, and
# FURTHER + the name of each variable of a model's further formulas.
Variables = dict[str, Array]
FURTHER = "+"

_PROBED = 16  # series, which show cheaply that most variables change within them


class Piece(NamedTuple):
    subjects: Labels  # of each series
    lengths: Array
    by_series: Variables
    by_response: Variables
    kernel: str = COMPILED  # on which it was dealt

    @classmethod
    def of(cls, subjects: Labels, starts: Array, variables: Variables, may_be_steady: Collection[str]) -> Piece:
        """The variables that are named are held once a series, if they change within none."""
        steady = [name for name in may_be_steady if is_steady(variables[name], starts)]
        by_series = {name: variables[name][starts[:-1]] for name in steady}
        return cls(subjects, np.diff(starts), by_series, {k: v for k, v in variables.items() if k not in by_series})

    @property
    def starts(self) -> Array:
        return edges(self.lengths)

    def dealt(self, cells: Array) -> Iterator[tuple[int, Piece]]:
        """A piece for each cell that occurs, from each series' cell."""
        by_series, by_response = _narrow(self.by_series), _narrow(self.by_response)
        order, starts = np.argsort(narrow(cells), kind="stable"), self.starts
        for series in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            subjects, lengths = self.subjects[series].used(), self.lengths[series]
            rows = by_response if len(series) == len(cells) else _gathered(by_response, starts[series], lengths)
            of_series = {name: values[series] for name, values in by_series.items()}
            subjects = Labels(subjects.values, narrow(subjects.codes))
            yield int(cells[series[0]]), Piece(subjects, narrow(lengths), of_series, rows, kernel_here())


def edges(lengths: Array) -> Array:
    """Where each range starts, and then where the last ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def is_steady(values: Array, starts: Array) -> bool:
    """Whether it is constant from each start to the next."""
    some_and_all = (starts[: _PROBED + 1], starts)
    return not any(against_previous(np.not_equal, values[: some[-1]], some).any() for some in some_and_all)


def _gathered(variables: Variables, starts: Array, lengths: Array) -> Variables:
    places = edges(lengths)
    found = {name: np.empty(places[-1], values.dtype) for name, values in variables.items()}
    copy_ranges(list(variables.values()), starts, lengths, list(found.values()), places[:-1])
    return found


def _narrow(variables: Variables) -> Variables:
    """Real times stay real, since their type says that they are not on a grid."""

    def keeps_type(name: str) -> bool:
        return variables[name].dtype.kind in ("Uf" if name == "time" else "U")

    return {name: np.ascontiguousarray(v if keeps_type(name) else narrow(v)) for name, v in variables.items()}

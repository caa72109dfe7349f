"""The parts of a design matrix, and the data that they refer to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.splines import Splines


class Part(NamedTuple):
    """Some columns of X, in at most one of which a row is not zero: a number, a category, or the two multiplied.

    A row of level c has `weights[c]` times its value in column `columns[c]`. In a curve that is multiplied by each
    spline of the row's time, and spline j has the column j places further on.
    """

    columns: Array
    weights: Array  # zero for a reference level
    values: str | None = None  # the variable with the numbers; None for ones
    codes: str | None = None  # the variable with the levels; None where there is only one
    is_curve: bool = False


@dataclass(frozen=True, eq=False)
class Parts:
    """X as it is held. Subject i has the rows `starts[i]:starts[i + 1]`, and at least one."""

    parts: tuple[Part, ...]
    n_columns: int
    starts: Array
    by_response: Mapping[str, Array]  # variables, each in its narrowest exact type
    by_subject: Mapping[str, Array]  # those that are held once a subject
    time: Array | None = None
    splines: Splines | None = None
    local_time: Array | None = None  # where the clocks change, and so differ from the time that has elapsed

    @property
    def clock_time(self) -> Array | None:
        """The time over which curves run, which is local where the clocks change."""
        return self.time if self.local_time is None else self.local_time

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def n_bytes(self) -> int:
        return sum(values.nbytes for values in (*self.by_response.values(), *self.by_subject.values()))

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def common_columns(self) -> tuple[int, ...]:
        """The columns that are of no category, so that any subject may have them."""
        columns: set[int] = set()
        for part in self.parts:
            if part.codes is None:
                first = int(part.columns[0])
                columns.update(range(first, first + self.reach_of(part)))
        return tuple(sorted(columns))

    def reach_of(self, part: Part) -> int:
        """Count the neighbouring columns that each level of a part has: one, or one for each spline of a curve."""
        return self.splines.count if self.splines and part.is_curve else 1

    def variable(self, name: str) -> Array:
        """Give a variable with a value for each response, however it is held."""
        return np.repeat(self.by_subject[name], self.sizes) if name in self.by_subject else self.by_response[name]

    def with_splines(self, splines: Splines | None) -> Self:
        """Give the same design with curves of other splines. With None, each curve becomes one constant column."""
        firsts = np.unique(np.concatenate([[], *(part.columns for part in self.parts if part.is_curve)]))
        gained = (splines.count if splines else 1) - (self.splines.count if self.splines else 1)
        parts = tuple(
            part._replace(
                columns=part.columns + gained * np.searchsorted(firsts, part.columns),
                is_curve=part.is_curve and splines is not None,
            )
            for part in self.parts
        )
        return replace(self, parts=parts, n_columns=self.n_columns + gained * len(firsts), splines=splines)

    def subset(self, starts: Array, rows: Array | slice, subjects: Array | slice) -> Self:
        """Keep some `subjects`, whose responses are at `rows`."""
        return replace(
            self,
            starts=starts,
            by_response={name: values[rows] for name, values in self.by_response.items()},
            by_subject={name: values[subjects] for name, values in self.by_subject.items()},
            time=None if self.time is None else self.time[rows],
            local_time=None if self.local_time is None else self.local_time[rows],
        )

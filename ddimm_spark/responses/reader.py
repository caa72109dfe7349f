"""From a batch of the stored table, in any layout, to the variables of its responses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.covariates import Covariates
from ddimm_spark.responses.frame import Frame, Labels, Values, concatenate, repeat
from ddimm_spark.responses.layout import Layout
from ddimm_spark.sources.base import Split, at_least_one

_BATCH_VALUES = 12_000_000  # converted and cut at a time, in all its columns
_NARROWEST = 10  # columns; with fewer, a batch is no longer
_COLUMNS_OF_A_BATCH = 12
_FEWEST_WIDE_ROWS = 512  # in a batch, since each of its columns has a fixed cost

IN_SUBSET = "(in the subset)"


class Condition(Protocol):
    @property
    def variables(self) -> list[str]: ...

    @property
    def reason(self) -> str:
        """The words for dropping the rows that do not meet the condition."""

    def settled(self, columns: Mapping[str, Column], date_format: str | None) -> Condition:
        """Give the condition as it is meant for columns of these types."""

    def marks(self, frame: Frame) -> Array:
        """The rows that meet it."""


class Unfolding(Protocol):
    """Makes several responses of each row of a frame that has its variables."""

    @property
    def variables(self) -> list[str]: ...

    def __call__(self, frame: Frame) -> Frame: ...


@dataclass(frozen=True)
class Reader:
    """Turns batches of the stored table into frames of responses. It is sent to the executors.

    A subject absent from a covariates table gets a missing `joined(table)`, and a row outside the subset a missing
    IN_SUBSET. So both are left out as any incomplete row is.
    """

    subject: str
    layout: Layout
    columns: dict[str, Column]
    covariates: list[Covariates]
    width: int  # responses in a stored row, roughly
    subset: Condition | None = None
    only_for_subset: Collection[str] = ()  # columns in which a row may lack a value and still be complete
    optional: Collection[str] = ()  # the same, but they are among the `variables`
    unfolding: Unfolding | None = None

    @staticmethod
    def joined(table: Covariates) -> str:
        return f"(row in {table.label})"

    @property
    def variables(self) -> list[str]:
        """All that was asked for, with the joins and the subset first."""
        first = [*(self.joined(table) for table in self.covariates), *([IN_SUBSET] if self.subset else [])]
        asked = [name for name in self.columns if name not in self.only_for_subset]
        position = [self.layout.position] if self.layout.position else []
        return list(dict.fromkeys([*first, *asked, *self.layout.fields, *position]))

    def reason_for_lacking(self, variable: str) -> str:
        """Why a response without it is dropped."""
        if variable == IN_SUBSET and self.subset:
            return self.subset.reason
        tables = [table for table in self.covariates if self.joined(table) == variable]
        return f"subject not in {tables[0].label}" if tables else f"{variable} is missing"

    def subjects(self, frame: Frame) -> Labels:
        subjects = frame[self.subject]
        assert isinstance(subjects, Labels)
        return subjects

    def _needed_for(self, variables: Collection[str]) -> set[str]:
        """Add what these variables need: the subset its own, and anything from a covariates table the subject."""
        if self.subset and IN_SUBSET in variables:
            variables = {*variables, *self.subset.variables}
        if self.unfolding and set(self.unfolding.variables) & set(variables):
            variables = {*variables, *self.unfolding.variables}
        joins = any(name in variables for table in self.covariates for name in (self.joined(table), *table.values))
        return {*variables, self.subject} if joins else set(variables)

    def stored(self, variables: Collection[str], positions: Sequence[int] | None = None) -> list[str]:
        """The source's columns that these variables need."""
        stored = self.layout.stored(positions)
        needed = [name for name in stored if name in self._needed_for(variables)]
        if self.layout.arrays and not set(needed) & set(self.layout.arrays):
            needed.append(next(iter(self.layout.arrays)))  # for the lengths
        columns = [column for name in needed for column in stored[name]]
        return at_least_one(list(dict.fromkeys(columns)), next(iter(self.layout.stored().values())))

    def frames(
        self,
        split: Split,
        variables: Collection[str],
        positions: Sequence[int] | None = None,
        n_columns: int = 1,
        most: int | None = None,
    ) -> Iterator[Frame]:
        for table in self.tables(split, variables, positions, n_columns, most):
            yield self.frame(table, variables, positions)

    def tables(
        self,
        split: Split,
        variables: Collection[str],
        positions: Sequence[int] | None = None,
        n_columns: int = 1,
        most: int | None = None,
    ) -> Iterator[pa.Table]:
        """Read a split in batches. They are shorter for a design of many `n_columns`.

        `most` limits their responses further.
        """
        width = self.width if positions is None else len(positions)
        rows = max(_BATCH_VALUES // max(n_columns + 2, len(variables), _NARROWEST) // width, 1)
        batch = max(rows, _FEWEST_WIDE_ROWS) if self.layout.wide else rows
        if most is not None:
            batch = min(batch, max(most // width, 1))
        for table in split.read(self.stored(variables, positions), batch):
            step = batch if n_columns <= _COLUMNS_OF_A_BATCH else rows
            for start in range(0, table.num_rows, step):
                yield table.slice(start, step)

    def frame(self, table: pa.Table, variables: Collection[str], positions: Sequence[int] | None = None) -> Frame:
        """A row for each response. `positions` picks some of a wide table's."""
        if self.unfolding is None or not set(self.unfolding.variables) & set(variables):
            return self._with_subset(self._responses(table, self._needed_for(variables), positions), variables)
        return self.unfolding(
            replace(self, unfolding=None).frame(table, {*variables, *self.unfolding.variables}, positions)
        )

    def of_whole_rows(self, table: pa.Table, variables: Collection[str]) -> Frame:
        """The variables that have one value for each stored row. The subset must depend on no other."""
        return self._with_subset(self._plain(table, self._needed_for(variables)), variables)

    def _with_subset(self, frame: Frame, variables: Collection[str]) -> Frame:
        if self.subset is None or IN_SUBSET not in variables:
            return frame
        marks = Labels(np.ones(1), self.subset.marks(frame).astype(np.int8) - 1)
        return {name: values for name, values in frame.items() if name in variables} | {IN_SUBSET: marks}

    def _responses(self, table: pa.Table, variables: Collection[str], positions: Sequence[int] | None) -> Frame:
        layout = self.layout
        n = table.num_rows
        frame = self._plain(table, variables)
        if layout.arrays:
            return self._from_arrays(table, frame, variables)
        if not layout.wide:
            return frame
        places = np.arange(layout.width) if positions is None else np.array(positions)
        frame = {name: repeat(values, len(places)) for name, values in frame.items()}
        frame |= {name: _tile(values[places], n) for name, values in layout.fields.items() if name in variables}
        return frame | {name: self._melt(table, name, places) for name in layout.wide if name in variables}

    def _plain(self, table: pa.Table, wanted: Collection[str]) -> Frame:
        layout = self.layout
        frame = {
            name: self.columns[name].convert(table[column]) for name, column in layout.plain.items() if name in wanted
        }
        frame |= {name: self.columns[name].read(table, parts) for name, parts in layout.keys.items() if name in wanted}
        for covariates in self.covariates:
            frame |= self._from_covariates(covariates, frame, wanted)
        return frame

    def _from_covariates(self, table: Covariates, frame: Frame, variables: Collection[str]) -> Frame:
        wanted = [name for name in (self.joined(table), *table.values) if name in variables]
        if not wanted:
            return {}
        rows = table.rows_of(self.subjects(frame))
        present = Labels(np.ones(1), np.minimum(rows, 0).astype(np.int8))
        return {name: table.values[name][rows] if name in table.values else present for name in wanted}

    def by_position(self, table: pa.Table, name: str, places: Array) -> Values:
        """A wide variable's columns end to end. Those of one type are converted together."""
        names = self.layout.wide[name]
        absent = pa.chunked_array([pa.nulls(table.num_rows)])
        columns = [absent if names[at] is None else table.column(names[at]) for at in places]
        return concatenate(
            [
                self.columns[name].convert(pa.chunked_array([chunk for c in alike for chunk in c.chunks], kind))
                for kind, alike in groupby(columns, key=lambda column: column.type)
            ]
        )

    def _melt(self, table: pa.Table, name: str, places: Array) -> Values:
        """Give a wide variable's values row by row."""
        values = self.by_position(table, name, places)
        flat = values.codes if isinstance(values, Labels) else values
        flat = flat.reshape(len(places), table.num_rows).T.ravel()
        return Labels(values.values, flat) if isinstance(values, Labels) else flat

    def _from_arrays(self, table: pa.Table, frame: Frame, variables: Collection[str]) -> Frame:
        """The lists end to end, with the row's plain values in `frame` repeated along them."""
        lists = {name: table[column] for name, column in self.layout.arrays.items() if column in table.column_names}
        lengths = {name: pc.list_value_length(column).fill_null(0).to_numpy() for name, column in lists.items()}
        longest = np.max(list(lengths.values()), axis=0)
        starts = np.cumsum(longest) - longest
        out = {name: repeat(values, longest) for name, values in frame.items()}
        for name, column in lists.items():
            if (uneven := np.flatnonzero((lengths[name] != longest) & (lengths[name] > 0))).size:
                ids = frame.get(self.subject)
                who = f"subject {ids.values[ids.codes[uneven[0]]]}" if isinstance(ids, Labels) else "a row"
                raise InputError(
                    f"For {who}, the list {name} has {lengths[name][uneven[0]]} values where another list has "
                    f"{longest[uneven[0]]}. Lists in a row must be equally long: pad them with nulls."
                )
            if name in variables:
                flat = pc.list_flatten(column)
                if len(flat) < longest.sum():  # a null or empty list stands for missing values
                    present = np.repeat(lengths[name] > 0, longest)
                    flat = flat.take(pa.array(np.cumsum(present) - 1, mask=~present))
                out[name] = self.columns[name].convert(flat)
        if self.layout.position is not None and self.layout.position in variables:
            out[self.layout.position] = np.arange(1, longest.sum() + 1) - np.repeat(starts, longest)
        return out


def _tile(values: Values, count: int) -> Values:
    return Labels(values.values, np.tile(values.codes, count)) if isinstance(values, Labels) else np.tile(values, count)

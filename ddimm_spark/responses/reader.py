"""From a batch of the stored table, in any layout, to the variables of its responses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.covariates import Covariates
from ddimm_spark.responses.frame import Frame, Labels, Values, concatenate, repeat
from ddimm_spark.responses.kinds import Role, describe
from ddimm_spark.responses.layout import Layout, find_layout, tidy
from ddimm_spark.sources.base import BATCH_RESPONSES, Source, Split
from ddimm_spark.sources.opening import open_source

_HEAD_RESPONSES = 1 << 16


@dataclass(frozen=True)
class Reader:
    """It is sent to the executors. A subject absent from a covariates table gets a missing `joined(table)`."""

    subject: str
    layout: Layout
    columns: dict[str, Column]
    covariates: list[Covariates]
    width: int  # responses in a stored row, roughly

    @staticmethod
    def joined(table: Covariates) -> str:
        return f"(row in {table.label})"

    @property
    def variables(self) -> list[str]:
        """All that was asked for, with the joins first."""
        joins = [self.joined(table) for table in self.covariates]
        position = [self.layout.position] if self.layout.position else []
        return list(dict.fromkeys([*joins, *self.columns, *self.layout.fields, *position]))

    def _with_key(self, variables: Collection[str]) -> set[str]:
        """Anything from a covariates table needs the subject too."""
        joins = any(name in variables for table in self.covariates for name in (self.joined(table), *table.values))
        return {*variables, *[self.subject] * joins}

    def stored(self, variables: Collection[str], positions: Sequence[int] | None = None) -> list[str]:
        """The source's columns that these variables need."""
        stored = self.layout.stored(positions)
        needed = [name for name in stored if name in self._with_key(variables)]
        if self.layout.arrays and not set(needed) & set(self.layout.arrays):
            needed.append(next(iter(self.layout.arrays)))  # for the lengths
        columns = [column for name in needed for column in stored[name]]
        return list(dict.fromkeys(columns)) or next(iter(self.layout.stored().values()))[:1]  # or for the row count

    def frames(
        self, split: Split, variables: Collection[str], positions: Sequence[int] | None = None
    ) -> Iterator[Frame]:
        width = self.width if positions is None else len(positions)
        # Each column of a batch has a fixed cost, so a wide batch must not be too short.
        for table in split.read(
            self.stored(variables, positions), max(BATCH_RESPONSES // width, 512 if self.layout.wide else 1)
        ):
            yield self.frame(table, variables, positions)

    def frame(self, table: pa.Table, variables: Collection[str], positions: Sequence[int] | None = None) -> Frame:
        layout, n = self.layout, table.num_rows
        frame = {
            name: self.columns[name].convert(table[column])
            for name, column in layout.plain.items()
            if name in self._with_key(variables)
        }
        for covariates in self.covariates:
            if wanted := [name for name in (self.joined(covariates), *covariates.values) if name in variables]:
                ids = frame[self.subject]
                assert isinstance(ids, Labels)
                rows = covariates.rows_of(ids)
                present = Labels(np.ones(1), np.minimum(rows, 0).astype(np.int8))
                frame |= {
                    name: covariates.values[name][rows] if name in covariates.values else present for name in wanted
                }
        if layout.arrays:
            return self._from_arrays(table, frame, variables)
        if not layout.wide:
            return frame
        places = np.arange(layout.width) if positions is None else np.array(positions)
        frame = {name: repeat(values, len(places)) for name, values in frame.items()}
        frame |= {name: _tile(values[places], n) for name, values in layout.fields.items() if name in variables}
        return frame | {name: self._melt(table, name, places) for name in layout.wide if name in variables}

    def _melt(self, table: pa.Table, name: str, places: Array) -> Values:
        """Columns of one type are converted together; then the values are put in row order."""
        names, absent = self.layout.wide[name], pa.chunked_array([pa.nulls(table.num_rows)])
        columns = [absent if names[at] is None else table.column(names[at]) for at in places]
        values = concatenate(
            [
                self.columns[name].convert(pa.chunked_array([chunk for c in alike for chunk in c.chunks], kind))
                for kind, alike in groupby(columns, key=lambda column: column.type)
            ]
        )
        flat = values.codes if isinstance(values, Labels) else values
        flat = flat.reshape(len(places), table.num_rows).T.ravel()
        return Labels(values.values, flat) if isinstance(values, Labels) else flat

    def _from_arrays(self, table: pa.Table, frame: Frame, variables: Collection[str]) -> Frame:
        lists = {name: table[column] for name, column in self.layout.arrays.items() if column in table.column_names}
        lengths = {name: pc.list_value_length(column).fill_null(0).to_numpy() for name, column in lists.items()}
        longest = np.max(list(lengths.values()), axis=0)
        starts, out = np.cumsum(longest) - longest, {name: repeat(values, longest) for name, values in frame.items()}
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


def other_tables(options: Options) -> list[Source]:
    return [open_source(table, options, main=False) for table in options.covariates]


def make_reader(
    source: Source,
    tables: Sequence[Source],
    roles: Mapping[str, Role],
    options: Options,
    optional: Collection[str] = (),
) -> tuple[Reader, list[Frame], list[str]]:
    """Find and type every variable. Also gives a sample of the responses, and warnings."""
    patterns = {name: pattern for name, pattern in options.patterns.items() if name in roles}
    layout = find_layout(source, roles, patterns, options.time)
    homes: list[dict[str, Role]] = [{} for _ in tables]
    warnings = [warning for table in (source, *tables) for warning in table.warnings]
    for name, role in roles.items():
        holders = [at for at, table in enumerate(tables) if name in map(tidy, table.names) and role != "subject"]
        if name not in layout and not holders:
            if name in optional:
                continue
            known = [tidy(column) for table in (source, *tables) for column in table.names] + [
                *layout.fields,
                *options.patterns,
            ]
            raise InputError(
                " ".join([f"There is no column {name!r} in {source.label}.", suggestion(name, known), *warnings])
            )
        if len(holders) + (name in layout) > 1:
            first = source if name in layout else tables[holders[0]]
            warnings.append(f"{name} is in several tables; the one in {first.label} was used.")
        if name not in layout:
            homes[holders[0]][name] = role
    if options.subject in layout and options.subject not in layout.plain:
        raise InputError(f"The subject column {options.subject!r} must hold one value a row.")
    stored = layout.stored()
    names = [column for columns in stored.values() for column in columns] or source.names[:1]
    source.check_unique(names)
    for column in names:
        source.types(column)
    names = list(dict.fromkeys(names))
    head = source.head(names, max(_HEAD_RESPONSES // (layout.width or (256 if layout.arrays else 1)), 64))
    if not (rows := sum(table.num_rows for table in head)):
        raise InputError(f"There are no rows in {source.label}. Check how it was written or filtered.")
    columns = describe(source, stored, roles, head, options)
    covariates = []
    for table, taken in zip(tables, homes, strict=True):
        if not taken:
            warnings.append(f"No variable was taken from {table.label}, so it was not joined.")
            continue
        if options.subject not in columns:
            raise InputError(f"{source.label} needs the column {options.subject!r} to be joined with {table.label}.")
        as_text = columns[options.subject].kind == "text id"
        covariates.append(Covariates.read(table, {options.subject: "subject", **taken}, as_text, options))
        columns = covariates[-1].columns | columns
    width = layout.width or 1
    if layout.arrays:
        column = next(iter(layout.arrays.values()))
        width = max(sum(len(pc.list_flatten(table[column])) for table in head) // rows, 1)
    ordered = {name: columns[name] for name in roles if name in columns}
    reader = Reader(options.subject, layout, ordered, covariates, width)
    sample = [reader.frame(table.slice(0, max(_HEAD_RESPONSES // width, 64)), reader.variables) for table in head]
    for joined in covariates:
        if isinstance(ids := sample[0][options.subject], Labels) and (subject := joined.near_miss(ids.values)):
            warnings.append(
                f"Subject {subject} is in {joined.label} only with other leading zeros, so it is dropped. Write ids "
                "alike."
            )
    return reader, sample, warnings + layout.doubts(source.names, options.missing_codes)

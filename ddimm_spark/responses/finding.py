"""Finding each variable among the tables, and settling how it is read."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import evenly_spaced
from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.covariates import Covariates
from ddimm_spark.responses.frame import Frame, Labels, concatenate
from ddimm_spark.responses.kinds import Role, describe
from ddimm_spark.responses.labels import apply_labels
from ddimm_spark.responses.layout import ELAPSED, Layout, find_layout, likely_pattern
from ddimm_spark.responses.reader import Condition, Reader
from ddimm_spark.sources.base import Source, at_least_one
from ddimm_spark.sources.opening import open_source
from ddimm_spark.sources.sought import tidy

_SAMPLED_RESPONSES = 1 << 16
_FEWEST_SAMPLED_ROWS = 64
_SAMPLED_POSITIONS = 2048  # of a wide table, each of whose columns has a fixed cost
_LIKELY_LIST_LENGTH = 256


class Located(NamedTuple):
    """The variables of a fit, once it is settled where each is and how it is read."""

    reader: Reader
    sample: Frame  # some responses
    warnings: list[str]


def other_tables(options: Options) -> list[Source]:
    return [open_source(table, options, main=False) for table in options.covariates]


def find_variables(
    source: Source,
    tables: Sequence[Source],
    roles: Mapping[str, Role],
    options: Options,
    subset: Condition | None,
    optional: Collection[str] = (),
    as_text: Mapping[str, Collection[str]] | None = None,
    compared: Collection[str] = (),
) -> Located:
    """Find each variable in the source or in the `tables` of covariates, and settle how it is read.

    The subset is left out if one of its variables is `optional` and absent.

    `compared` are the variables whose last digits matter, besides those of the subset. `as_text` are
    categories whose first rows do not show all their words, each with any visits that are known to follow.
    """
    of_subset = subset.variables if subset else []
    only_for_subset = [name for name in of_subset if name not in roles]
    roles = {**roles, **{name: "term" for name in of_subset if roles.get(name, "label") == "label"}}
    layout = find_layout(source, roles, options)
    warnings = [warning for table in (source, *tables) for warning in table.warnings]
    _check_present([name for name in roles if name not in optional], source, tables, layout, options, warnings)
    warnings += _in_several_tables(roles, source, tables, layout)

    warnings += apply_labels(source, layout.stored(), roles, options)
    roles = {name: "time" if role == "visit" else role for name, role in roles.items()}
    positions = evenly_spaced(np.arange(layout.width), _SAMPLED_POSITIONS).tolist() if layout.wide else None
    head = _head(source, layout, positions)
    columns = describe(source, layout.stored(positions), roles, head, options)
    columns |= {name: _with_text(columns[name], words) for name, words in (as_text or {}).items() if name in columns}
    labels = [name for name, role in roles.items() if role == "label" and name not in optional]
    by_digits = {*compared, *of_subset, *options.model.further_columns()}
    columns = {
        name: replace(column, by_digits=column.by_digits or name in by_digits, is_label=name in labels)
        for name, column in columns.items()
    }
    covariates = _joined(tables, roles, by_digits, layout, source, columns, options, warnings)
    columns = {name: column for table in covariates for name, column in table.columns.items()} | columns
    in_order = {name: columns[name] for name in roles if name in columns}
    if (time := in_order.get(options.time or "")) and time.zone and time.name in layout and options.model.needs().order:
        layout, in_order[ELAPSED] = layout.with_copy(time.name, ELAPSED), replace(time, zone=None)
    subset = subset if all(name in layout or name in columns for name in of_subset) else None
    subset = subset and subset.settled(in_order | _of_fields(layout), options.date_format)
    reader = Reader(options.subject, layout, in_order, covariates, _width(layout, head), subset, only_for_subset)

    frames = [reader.frame(table.slice(0, _sampled_rows(reader.width)), reader.variables, positions) for table in head]
    warnings += [column.warning for column in in_order.values() if column.warning]
    warnings += _doubts_of_joins(reader, frames[0])
    sample = {name: concatenate([frame[name] for frame in frames]) for name in frames[0]}
    return Located(reader, sample, warnings + layout.doubts(source.names, options.missing_codes))


def _with_text(column: Column, visits: Collection[str]) -> Column:
    if column.may_have_more:
        return replace(column, order=tuple(sorted({*column.order, *visits})))
    return replace(column, kind="category") if column.may_be_text else column


def _of_fields(layout: Layout) -> dict[str, Column]:
    """Describe the variables that a wide table has in its columns' names."""
    return {
        name: Column(name, "category" if isinstance(values, Labels) else "number")
        for name, values in layout.fields.items()
    }


def types_of(reader: Reader) -> dict[str, Column]:
    return reader.columns | _of_fields(reader.layout)


def _joined(
    tables: Sequence[Source],
    roles: Mapping[str, Role],
    by_digits: Collection[str],
    layout: Layout,
    source: Source,
    columns: Mapping[str, Column],
    options: Options,
    warnings: list[str],
) -> list[Covariates]:
    """The tables from which some variable is taken. The others get a warning."""
    covariates = []
    for table, taken in zip(tables, _taken_from_each(tables, roles, layout), strict=True):
        if taken:
            covariates.append(_read_covariates(table, taken, by_digits, source, columns, options))
        else:
            warnings.append(f"No variable was taken from {table.label}, so it was not joined.")
    return covariates


def _doubts_of_joins(reader: Reader, sample: Frame) -> Iterator[str]:
    for table in reader.covariates:
        yield from table.warnings
        if subject := table.near_miss(reader.subjects(sample).values):
            yield (
                f"Subject {subject} is in {table.label} only with other leading zeros, so it is dropped. Write ids "
                "alike."
            )


def _has(table: Source, name: str, role: Role) -> bool:
    """Whether a covariates table supplies this variable. Its subject column serves only to join it."""
    return role != "subject" and name in map(tidy, table.names)


def _check_present(
    names: Sequence[str], source: Source, tables: Sequence[Source], layout: Layout, options: Options, doubts: list[str]
) -> None:
    """Refuse a name that no table has. `doubts` about the files may explain why."""
    for name in names:
        role: Role = "subject" if name == options.subject else "term"
        if name not in layout and not any(_has(table, name, role) for table in tables):
            searched = [source] if role == "subject" else [source, *tables]
            stored = [tidy(column) for table in searched for column in table.names]
            missing, hint = _what_to_try(name, [*stored, *layout.fields, *options.patterns], layout, options)
            raise InputError(" ".join([f"There is no column {missing!r} in {source.label}.", hint, *doubts]))
    if options.subject in layout and options.subject not in (*layout.plain, *layout.keys):
        raise InputError(f"The subject column {options.subject!r} must hold one value a row.")


def _what_to_try(name: str, known: Sequence[str], layout: Layout, options: Options) -> tuple[str, str]:
    """The column that is absent, which may be one part of the subject, and a sentence of advice."""
    if name == options.subject:
        name = next((part for part in map(tidy, name.split(",")) if part not in known), name)
        if options.covariates:
            return name, f"{suggestion(name, known)} If only the covariates call it so, that is --covariates-key."
        if layout.wide or layout.arrays:
            return name, f"{suggestion(name, known)} If each row is a subject, give --subject rows."
    elif name == options.cluster and "," in name:
        return name, "Two-way clustering is not offered. Name one column, the wider unit if they are nested."
    elif pattern := likely_pattern(name, known):
        return name, f"If its values stand side by side, give --wide '{pattern}'."
    return name, suggestion(name, known)


def _in_several_tables(
    roles: Mapping[str, Role], source: Source, tables: Sequence[Source], layout: Layout
) -> list[str]:
    warnings = []
    for name, role in roles.items():
        holders = [source] if name in layout else []
        holders += [table for table in tables if _has(table, name, role)]
        if len(holders) > 1:
            warnings.append(f"{name} is in several tables; the one in {holders[0].label} was used.")
    return warnings


def _taken_from_each(tables: Sequence[Source], roles: Mapping[str, Role], layout: Layout) -> list[dict[str, Role]]:
    """Say which variables each table supplies. What the main one lacks comes from the first that has it."""
    left = {name: role for name, role in roles.items() if name not in layout}
    taken = []
    for table in tables:
        taken.append({name: role for name, role in left.items() if _has(table, name, role)})
        left = {name: role for name, role in left.items() if name not in taken[-1]}
    return taken


def _read_covariates(
    table: Source,
    taken: Mapping[str, Role],
    by_digits: Collection[str],
    source: Source,
    columns: Mapping[str, Column],
    options: Options,
) -> Covariates:
    if options.subject not in columns:
        raise InputError(f"{source.label} needs the column {options.subject!r} to be joined with {table.label}.")
    as_text = columns[options.subject].kind == "text id"
    return Covariates.read(table, {options.subject: "subject", **taken}, as_text, by_digits, options)


def _sampled_rows(width: int) -> int:
    return max(_SAMPLED_RESPONSES // width, _FEWEST_SAMPLED_ROWS)


def _head(source: Source, layout: Layout, positions: Sequence[int] | None) -> list[pa.Table]:
    """Some rows of the columns that are used, which must be in every file, and only once."""
    names = at_least_one([column for columns in layout.stored().values() for column in columns], source.names)
    source.check_unique(names)
    for column in names:
        source.types(column)
    width = layout.width or (_LIKELY_LIST_LENGTH if layout.arrays else 1)
    sampled = at_least_one([column for columns in layout.stored(positions).values() for column in columns], names)
    head = source.head(list(dict.fromkeys(sampled)), _sampled_rows(width))
    if not any(table.num_rows for table in head):
        raise InputError(f"There are no rows in {source.label}. Check how it was written or filtered.")
    return head


def _width(layout: Layout, head: Sequence[pa.Table]) -> int:
    """About how many responses a stored row has."""
    if not layout.arrays:
        return layout.width or 1
    column = next(iter(layout.arrays.values()))
    values = sum(len(pc.list_flatten(table[column])) for table in head)
    return max(values // sum(table.num_rows for table in head), 1)

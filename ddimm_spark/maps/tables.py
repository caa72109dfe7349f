"""Cutting a table whose cells hold the outcome: long, wide, or with a list in each row."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Engine
from ddimm_spark.maps.cutting import CutMap, Keyed, slabs, width_of_ranges
from ddimm_spark.maps.slabs import Entries
from ddimm_spark.maps.study import Study
from ddimm_spark.plan.cuts import places
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Labels, factorise, in_order, label, paired, select
from ddimm_spark.responses.layout import Layout
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source, Split

_VALUES_AT_ONCE = 1 << 23


def cut_table(study: Study, source: Source, engine: Engine, location: str | None) -> CutMap:
    reader = study.reader
    if study.row_reader is None:
        location = location or reader.layout.position or ""
        cut = _cut_long(study, source, engine, location)
        if reader.layout.wide and location == reader.layout.position:
            positions = np.asarray(reader.layout.fields[location]).tolist()
            names = dict(zip(positions, _labels_of_columns(reader.layout), strict=True))
            return cut._replace(locations=[names[position] for position in cut.locations])
        return cut
    columns = reader.stored(reader.variables)
    if reader.layout.arrays:
        lengths = engine.splits(source, reader.stored([study.outcome]), reader.width).map(partial(_longest, reader))
        labels: list[Any] = list(range(1, max(lengths.collect("finding locations")) + 1))
    else:
        labels = _labels_of_columns(reader.layout)
    width = width_of_ranges(len(labels), study.n_rows, engine)
    everywhere = range(len(labels))
    if reader.layout.wide and source.columnar and source.listable:  # a task then reads only its own columns
        ranges = [everywhere[first : first + width] for first in everywhere[::width]]
        reads = [
            (some, split) for some in ranges for split in source.splits(reader.stored(reader.variables, some), width)
        ]
        bag = engine.spread(reads, study.n_rows * len(labels) * BYTES_A_VALUE)
    else:
        bag = engine.splits(source, columns, reader.width).map(lambda item: (everywhere, item[1]))
    return CutMap(bag.flat_map(partial(_of_rows, study, width)), labels, width)


def _labels_of_columns(layout: Layout) -> list[Any]:
    """Name a wide table's locations by their fields, with commas between several."""
    named = [values for name, values in layout.fields.items() if name != layout.position] or layout.fields.values()
    joined = reduce(paired, map(factorise, named))
    return [label(value) for value in joined.decoded()]


def _longest(reader: Reader, item: tuple[int, Split]) -> int:
    (column,) = reader.layout.arrays.values()
    tables = item[1].read([column], max(_VALUES_AT_ONCE // reader.width, 1))
    return max((pc.max(pc.list_value_length(table[column])).as_py() or 0 for table in tables), default=0)


def _of_rows(study: Study, width: int, read: tuple[range, Split]) -> Iterator[Keyed]:
    (some, split), reader, rows = read, study.reader, study.row_reader
    assert rows is not None
    for table in split.read(reader.stored(reader.variables, some), max(2 * _VALUES_AT_ONCE // len(some), 1)):
        frame = rows.frame(table, rows.variables)
        kept, lost = study.complete(frame)
        yield 0, {reason: count * len(some) for reason, count in lost.items()}
        if len(kept):
            frame = select(frame, kept)
            y = study.y(_matrix(reader, table, study.outcome, some)[kept], frame)
            yield from slabs(study.occasions(frame), y, some.start, width, study.outcome)


def _matrix(reader: Reader, table: pa.Table, name: str, some: range) -> Array:
    """Give the outcomes, with a row for each of the table's and a column a location. A short list lacks the last."""
    if reader.layout.wide:
        values = np.asarray(reader.by_position(table, name, np.array(some))).reshape(len(some), -1).T
        return values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    lists = table[reader.layout.arrays[name]]
    values = np.asarray(reader.columns[name].convert(pc.list_flatten(lists)))
    matrix = np.full((table.num_rows, len(some)), np.nan, np.promote_types(values.dtype, np.float32))
    matrix[np.array(some) < pc.list_value_length(lists).fill_null(0).to_numpy()[:, None]] = values
    return matrix


def _cut_long(study: Study, source: Source, engine: Engine, location: str) -> CutMap:
    reader = study.reader
    variables = [name for name in reader.variables if name == location or name not in reader.columns]
    seen = engine.splits(source, reader.stored(variables), reader.width).map(
        partial(_seen, reader, variables, location)
    )
    declared = reader.columns[location].order if location in reader.columns else ()
    labels = in_order(seen.total("finding locations"), declared)
    width = width_of_ranges(len(labels), study.n_rows / len(labels) * (len(study.encoding.mean.columns) + 1), engine)
    splits = engine.splits(source, reader.stored(reader.variables), reader.width)
    return CutMap(splits.flat_map(partial(_of_responses, study, location, labels, width)), labels, width)


def _seen(reader: Reader, variables: list[str], location: str, item: tuple[int, Split]) -> set[Any]:
    frames = map(complete, reader.frames(item[1], variables))
    of_frames: Iterator[Labels] = (factorise(frame[location]).used() for frame in frames)
    return {label(value) for labels in of_frames for value in labels.values}


def _of_responses(
    study: Study, location: str, labels: list[Any], width: int, item: tuple[int, Split]
) -> Iterator[Keyed]:
    reader = study.reader
    for whole in reader.frames(item[1], reader.variables, n_columns=len(study.encoding.mean.columns)):
        kept, lost = study.complete(whole)
        yield 0, lost
        if not len(kept):
            continue
        frame = select(whole, kept)
        (occasions, rows), locations = study.occasions(frame).distinct(), places(frame[location], labels)
        y = study.encoding.y(frame, study.family)
        ranges = locations // width
        order = np.argsort(ranges, kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(ranges[order])) + 1):
            used, own = np.unique(rows[some], return_inverse=True)
            yield int(ranges[some[0]]), Entries(occasions.at(used), own.astype(np.int32), locations[some], y[some])

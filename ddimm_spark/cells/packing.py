"""Dealing a batch out to its cells: row by row, series by series, or as cross-products."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.pieces import LENGTH, Piece, Responses, is_design, rows_of_series, taken
from ddimm_spark.equations.designs.columns import is_once_each, once_each
from ddimm_spark.equations.gaussian.cross_products import CrossProducts
from ddimm_spark.responses.frame import Labels, narrow


def of_rows(subjects: Labels, responses: Responses, cells: Array) -> Iterator[tuple[int, Piece]]:
    """`subjects` and `cells` have a value for each row."""
    packed = {name: _narrow(name, values) for name, values in responses.items()}
    subjects = Labels(subjects.values, narrow(subjects.codes))
    for cell, rows in _by_cell(cells):
        ids = subjects[rows].used()
        data = {name: values.take(rows, axis=0) for name, values in packed.items()}
        yield cell, Piece(ids.values, {"subject": narrow(ids.codes)} | data)


def of_series(subjects: Labels, responses: Responses, cells: Array, starts: Array) -> Iterator[tuple[int, Piece]]:
    """`subjects` and `cells` have a value for each series."""
    packed = {
        name: _narrow(name, np.asarray(once_each(values, starts)) if is_design(name) else values)
        for name, values in responses.items()
    }
    packed[LENGTH] = narrow(lengths := np.diff(starts))
    for cell, series in _by_cell(cells):
        ids, rows = subjects[series].used(), rows_of_series(starts[series], lengths[series])
        data = {
            name: taken(values, series if is_once_each(values, starts) else rows) for name, values in packed.items()
        }
        yield cell, Piece(ids.values, {"subject": narrow(ids.codes)} | data)


def of_cross_products(subjects: Labels, products: CrossProducts, cells: Array) -> Iterator[tuple[int, Piece]]:
    """`products` are numbered by series, for each of which `subjects` and `cells` have a value."""
    stretches = dict(_by_cell(cells[products.stretches.subject]))
    for cell, series in _by_cell(cells):
        part = products.take(series, stretches.get(cell, series[:0])).renumbered(subjects.codes)
        present, places = np.unique(part.sums.subject), np.zeros(len(subjects.values), dtype=np.int32)
        places[present] = np.arange(len(present))
        yield cell, Piece(subjects.values[present], part.renumbered(places))


def _by_cell(cells: Array) -> Iterator[tuple[int, Array]]:
    """Each cell that occurs, with its places. NumPy sorts such small whole numbers by radix."""
    if not len(cells):
        return
    order = np.argsort(cells, kind="stable")
    ordered = cells.take(order)
    for places in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        yield int(cells[places[0]]), places


def _narrow(name: str, values: Array) -> Array:
    """Real times stay real, since their type says that they are not on a grid."""
    keeps_type = values.dtype.kind == "U" or (name == "time" and values.dtype.kind == "f")
    return np.ascontiguousarray(values if keeps_type else narrow(values))

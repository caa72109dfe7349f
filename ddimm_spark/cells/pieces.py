"""A piece: some of one cell's responses, packed to travel. Where it pays they are condensed to cross-products.

A series is some neighbouring rows of one subject in one cell. Most tables come in series, which are handled whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, breaks, ranges
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.curves.cells import CurveCell, GridCell
from ddimm_spark.equations.curves.splines import Splines
from ddimm_spark.equations.designs.columns import Column
from ddimm_spark.equations.gaussian.cross_products import CrossProducts, worthwhile

# Keys: "subject" (a place in the piece's ids), "y", "x0", "x1", ..., and as the model needs them "time", "offset",
# "weights", a survey's "sampling" and "unit", and FURTHER + the name of each variable of its further formulas.
# Entries that stand for several responses have "count" and "spread" too; with curves, those two and "y" then have a
# column for each time.
# With each series' LENGTH, "subject" has a value for each series, as has a column of the design that none varies in.
Responses = dict[str, Array]
FURTHER = "+"
LENGTH = "length"

SHORTEST_SERIES = 3  # rows, on average, that are worth handling together
_LONG_SERIES = 500  # and from which each is taken as a slice

Rows = Array | list[slice]


class Piece(NamedTuple):
    subjects: Array
    data: Responses | CrossProducts


def series_starts(keys: Sequence[Array]) -> Array | None:
    """The rows at which some key changes, and then the end. None if they are too many to pay."""
    marks = breaks(keys)
    return np.flatnonzero(marks) if len(keys[0]) >= SHORTEST_SERIES * (np.count_nonzero(marks) - 1) else None


def rows_of_series(starts: Array, lengths: Array) -> Rows:
    if lengths.mean() < _LONG_SERIES:
        return ranges(starts, lengths.astype(np.int64))
    return [slice(start, end) for start, end in zip(starts.tolist(), (starts + lengths).tolist(), strict=True)]


def taken(values: Array, rows: Rows) -> Array:
    return np.concatenate([values[some] for some in rows]) if isinstance(rows, list) else values.take(rows, axis=0)


def condense(cell: Cell, always: bool = False) -> CrossProducts | None:
    """`cell` may have a series in the place of each subject. None if it would not pay."""
    n, stretch_starts = cell.n_observations, None
    if not (always or worthwhile(n, cell.n_subjects, cell.n_subjects, cell.n_columns)):
        return None
    if cell.time is not None:
        new_stretch = np.empty(n + 1, dtype=bool)
        np.not_equal(cell.time[1:], cell.time[:-1] + 1, out=new_stretch[1:-1])
        new_stretch[cell.starts] = True
        if not (always or worthwhile(n, cell.n_subjects, int(np.count_nonzero(new_stretch)) - 1, cell.n_columns)):
            return None
        stretch_starts = np.flatnonzero(new_stretch)
    return CrossProducts.of(cell, stretch_starts)


def is_design(name: str) -> bool:
    return name.startswith("x")


def as_cell(responses: Responses, starts: Array, columns: Sequence[Column]) -> Cell:
    further = {name.removeprefix(FURTHER): values for name, values in responses.items() if name.startswith(FURTHER)}
    counts, weights = responses.get("count"), responses.get("weights")
    if counts is not None:
        weights = counts if weights is None else np.multiply(weights, counts, dtype=float)
    return Cell(
        starts=starts,
        outcome=responses["y"],
        columns=tuple(columns),
        time=responses.get("time"),
        offset=responses.get("offset"),
        weights=weights,
        further_variables=further,
        counts=counts,
        spread=responses.get("spread"),
        sampling=responses.get("sampling"),
    )


def as_curve_cell(
    responses: Responses, starts: Array, columns: Sequence[Column], splines: Splines, varies: Array, times: Array | None
) -> Cell:
    """With `times`, each entry is a row of responses at those times."""
    if times is None:
        return CurveCell(**vars(as_cell(responses, starts, columns)), splines=splines, varies=varies)
    flat = {name: responses[name].ravel() for name in ("y", "count", "spread")}
    flat |= {
        name: np.repeat(responses[name], len(times)) for name in ("offset", "weights", "sampling") if name in responses
    }
    cell = as_cell(responses | flat, starts * len(times), columns)
    return GridCell(**vars(cell), splines=splines, varies=varies, times=times)

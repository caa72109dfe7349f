"""Gaussian cross-products: a long series travels as a few stand-in responses with the same means and cross-products.

A linear model sees nothing else of a series, so the stand-ins, each with a count, give the same equations as the
responses do. They come from a QR factorisation, which loses no more digits than the data themselves.

Under AR(1) it is the pairs of neighbours that matter. A series without gaps then keeps its first row, and has stand-in
pairs, of which only the later row counts. Its last row follows with a count of zero, as neighbour to what comes next.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.pieces import Piece, Variables, edges
from ddimm_spark.equations.kernel.rows import copy_ranges, triangles

_WORTHWHILE = 4  # times as long as its stand-ins


def condensed(piece: Piece) -> Piece:
    """Replace a linear model's long series by stand-ins.

    The series must lie end to end, only numbers may change along them, and times are steps.
    """
    time = piece.by_response.get("time")
    series = edges(piece.lengths)
    numbers = {name: values for name, values in piece.by_response.items() if name != "time"}
    n_stand_ins = len(numbers) + 1 if time is None else 2 * (2 * len(numbers) + 1) + 2
    if piece.lengths.max() < _WORTHWHILE * n_stand_ins:
        return piece
    starts = series if time is None else _between_gaps(time, series)
    lengths = np.diff(starts)
    is_long = lengths >= _WORTHWHILE * n_stand_ins
    if 2 * lengths[is_long].sum() < series[-1]:
        return piece

    long = starts[:-1][is_long], lengths[is_long]
    stand_ins = _of_rows(numbers, *long) if time is None else _of_pairs(numbers, time, *long)
    places = edges(np.where(is_long, n_stand_ins, lengths))
    shortened = {name: np.ones(places[-1], values.dtype) for name, values in stand_ins.items()}
    kept, short = piece.by_response, ~is_long
    if short.any():
        copy_ranges(
            list(kept.values()), starts[:-1][short], lengths[short], [shortened[k] for k in kept], places[:-1][short]
        )
    for name, values in stand_ins.items():
        shortened[name][places[:-1][is_long, None] + np.arange(n_stand_ins)] = values
    series = places[np.searchsorted(starts, series)]
    return replace(piece, starts=series[:-1], lengths=np.diff(series), by_response=shortened)


def _between_gaps(time: Array, series: Array) -> Array:
    begins = np.ones(len(time) + 1, dtype=bool)
    np.not_equal(time[1:], time[:-1] + 1, out=begins[1:-1])
    begins[series] = True
    return np.flatnonzero(begins)


def _stand_ins(variables: list[Array], shifts: Array, starts: Array, lengths: Array) -> tuple[Array, Array]:
    """Variables by ranges by stand-ins, and the stand-ins' counts.

    The first column of R is √m e₁. The reflection H takes that to the roots of the counts, so the rows of HR over those
    roots begin with a one. They have R's cross-products, once each is counted as often as it says.
    """
    r = triangles(variables, shifts, starts, lengths)
    counts = np.ones(r.shape[:2], dtype=np.int64)
    counts[:, 0] = lengths - len(variables)
    mirror = np.sqrt(counts / lengths[:, None])
    mirror[:, 0] += 1
    reflected = mirror[:, :, None] * (mirror[:, None, :] @ r) / mirror[:, :1, None] - r
    rows = np.moveaxis(reflected[..., 1:] / np.sqrt(counts)[..., None], -1, 0)
    return rows + np.array([values[starts] for values in variables])[..., None], counts


def _of_rows(numbers: Variables, starts: Array, lengths: Array) -> Variables:
    rows, counts = _stand_ins(list(numbers.values()), np.zeros(len(numbers), dtype=int), starts, lengths)
    return dict(zip(numbers, rows, strict=True)) | {"counts": counts}


def _of_pairs(numbers: Variables, time: Array, starts: Array, lengths: Array) -> Variables:
    """Make stand-in pairs. They take the first times of the series, so that each pair is one step apart."""
    ends = starts + lengths - 1
    k = len(numbers)
    rows, counts = _stand_ins(2 * list(numbers.values()), np.repeat([0, 1], k), starts, lengths - 1)

    def in_order(first: Array, earlier: Array, later: Array, last: Array) -> Array:
        return np.column_stack([first, np.stack([earlier, later], axis=-1).reshape(len(first), -1), last])

    stand_ins = {
        name: in_order(values[starts], earlier, later, values[ends])
        for (name, values), earlier, later in zip(numbers.items(), rows[:k], rows[k:], strict=True)
    }
    steps = time[starts, None] + 2 * np.arange(counts.shape[1])
    stand_ins["time"] = in_order(time[starts], steps + 1, steps + 2, time[ends])
    stand_ins["counts"] = in_order(np.ones_like(starts), np.zeros_like(counts), counts, np.zeros_like(starts))
    return stand_ins

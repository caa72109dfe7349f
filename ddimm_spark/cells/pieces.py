"""A piece: some of one cell's responses, packed to travel. Where it pays they are condensed to cross-products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.curves.cells import CurveCell, GridCell
from ddimm_spark.equations.curves.splines import Splines
from ddimm_spark.equations.gaussian.cross_products import CrossProducts, worthwhile

# Keys: "subject" (a place in the piece's ids), "y", "x0", "x1", ..., and as the model needs them "time", "offset",
# "weights", a survey's "sampling" and "unit", and FURTHER + the name of each variable of its further formulas.
# Entries that stand for several responses have "count" and "spread" too; with curves, those two and "y" then have a
# column for each time.
Responses = dict[str, Array]
FURTHER = "+"


class Piece(NamedTuple):
    subjects: Array
    data: Responses | CrossProducts


class Condensed(NamedTuple):
    products: CrossProducts
    first_rows: Array  # of each entry in its sums
    stretch_rows: Array  # of each of its stretches


def condense(responses: Responses, subject: Array, keys: list[Array], always: bool = False) -> Condensed | None:
    """Each change of subject or of a key starts a new entry. None if the entries are too short to pay."""
    new_entry = np.zeros(len(subject) + 1, dtype=bool)
    new_entry[[0, -1]] = True
    for key in (subject, *keys):
        new_entry[1:-1] |= key[1:] != key[:-1]
    new_stretch = new_entry.copy()
    if (time := responses.get("time")) is not None:
        new_stretch[1:-1] |= time[1:] != time[:-1] + 1
    n_entries, n_stretches = int(np.count_nonzero(new_entry)) - 1, int(np.count_nonzero(new_stretch)) - 1
    if not (always or worthwhile(len(subject), n_entries, n_stretches, len(_design(responses)))):
        return None
    starts, stretch_starts = np.flatnonzero(new_entry), None if time is None else np.flatnonzero(new_stretch)
    return Condensed(
        products=CrossProducts.of(as_cell(responses, starts), subject[starts[:-1]], stretch_starts),
        first_rows=starts[:-1],
        stretch_rows=starts[:0] if stretch_starts is None else stretch_starts[:-1],
    )


def _design(responses: Responses) -> tuple[Array, ...]:
    return tuple(values for name, values in responses.items() if name.startswith("x"))


def as_cell(responses: Responses, starts: Array) -> Cell:
    further = {name.removeprefix(FURTHER): values for name, values in responses.items() if name.startswith(FURTHER)}
    counts, weights = responses.get("count"), responses.get("weights")
    if counts is not None:
        weights = counts if weights is None else np.multiply(weights, counts, dtype=float)
    return Cell(
        starts=starts,
        outcome=responses["y"],
        columns=_design(responses),
        time=responses.get("time"),
        offset=responses.get("offset"),
        weights=weights,
        further_variables=further,
        counts=counts,
        spread=responses.get("spread"),
        sampling=responses.get("sampling"),
    )


def as_curve_cell(responses: Responses, starts: Array, splines: Splines, varies: Array, times: Array | None) -> Cell:
    """With `times`, each entry is a row of responses at those times."""
    if times is None:
        return CurveCell(**vars(as_cell(responses, starts)), splines=splines, varies=varies)
    flat = {name: responses[name].ravel() for name in ("y", "count", "spread")}
    flat |= {
        name: np.repeat(responses[name], len(times)) for name in ("offset", "weights", "sampling") if name in responses
    }
    return GridCell(**vars(as_cell(responses | flat, starts * len(times))), splines=splines, varies=varies, times=times)

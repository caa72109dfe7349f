"""Joining a cell's pieces, with the responses in order of subject and then of time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, against_previous, breaks, ranges, union
from ddimm_spark.cells.pieces import Piece, Variables, edges, is_steady
from ddimm_spark.equations.kernel.rows import copy_ranges

_BITS_OF_A_KEY = 63
_DEFAULTS = {"counts": 1, "spread": 0}  # for the rows of a piece that lacks these


class Joined(NamedTuple):
    subjects: Array  # their ids
    starts: Array
    by_subject: Variables
    by_response: Variables

    def of_subjects(self, chosen: Array) -> Joined:
        sizes = np.diff(self.starts)[chosen]
        starts = edges(sizes)
        by_response = {name: np.empty(starts[-1], values.dtype) for name, values in self.by_response.items()}
        copy_ranges(
            list(self.by_response.values()), self.starts[chosen], sizes, list(by_response.values()), starts[:-1]
        )
        return Joined(
            subjects=self.subjects[chosen],
            starts=starts,
            by_subject={name: values[chosen] for name, values in self.by_subject.items()},
            by_response=by_response,
        )


def as_it_lies(piece: Piece, may_be_steady: Collection[str], in_any_order: bool) -> Joined | None:
    """Make a piece a cell without copying it, if each series is a whole subject and follows the one before."""
    if len(piece.subjects) != len(piece.subjects.values):
        return None
    ids = piece.subjects.decoded()
    starts = edges(piece.lengths)
    first = int(piece.starts[0])
    if (piece.starts != first + starts[:-1]).any() or not (in_any_order or (ids[1:] > ids[:-1]).all()):
        return None
    by_response = {name: values[first : first + starts[-1]] for name, values in piece.by_response.items()}
    by_subject = {name: values for name, values in piece.by_series.items() if name in may_be_steady}
    for name in piece.by_series.keys() - by_subject.keys():
        by_response[name] = np.repeat(piece.by_series[name], piece.lengths)
    return Joined(ids, starts, by_subject, by_response)


def joined(pieces: Sequence[Piece], may_be_steady: Collection[str]) -> Joined:
    """Copy whole series into order, by the subjects' ids and their first times.

    The variables that are named are held once a subject, if they can be.
    """
    ids = union([piece.subjects.values for piece in pieces])
    subject = np.concatenate(
        [np.searchsorted(ids, piece.subjects.values).astype(np.int32)[piece.subjects.codes] for piece in pieces]
    )
    times = [piece.by_response["time"][piece.starts] for piece in pieces if "time" in piece.by_response]
    order = _order(subject, np.concatenate(times) if times else None)
    lengths = np.concatenate([piece.lengths for piece in pieces])[order]
    series = edges(lengths)
    first_series = np.flatnonzero(breaks([subject[order]]))

    names = list(dict.fromkeys(name for piece in pieces for name in (*piece.by_series, *piece.by_response)))
    of_series = [name for name in names if all(name in piece.by_series for piece in pieces)]
    cell = Joined(ids, series[first_series], {}, _rows(pieces, [n for n in names if n not in of_series], order, series))
    for name in of_series:
        values = np.concatenate([piece.by_series[name] for piece in pieces])[order]
        if name in may_be_steady and is_steady(values, first_series):
            cell.by_subject[name] = values[first_series[:-1]]
        else:
            cell.by_response[name] = np.repeat(values, lengths)
    for name in [name for name in cell.by_response if name in may_be_steady and name not in of_series]:
        if is_steady(cell.by_response[name], cell.starts):
            cell.by_subject[name] = cell.by_response.pop(name)[cell.starts[:-1]]
    return cell


def _rows(pieces: Sequence[Piece], names: Sequence[str], order: Array, series: Array) -> Variables:
    """Copy each series straight to its place among the cell's rows."""
    places = np.empty(len(order), dtype=np.int64)
    places[order] = series[:-1]
    variables = {name: np.empty(series[-1], _common_type(pieces, name)) for name in names}
    for piece in pieces:
        own_places, places = places[: len(piece.lengths)], places[len(piece.lengths) :]
        held = [name for name in names if name in piece.by_response]
        if held:
            sources, targets = ([rows[name] for name in held] for rows in (piece.by_response, variables))
            copy_ranges(sources, piece.starts, piece.lengths, targets, own_places)
        for name in (name for name in names if name not in held):
            values = np.repeat(piece.by_series[name], piece.lengths) if name in piece.by_series else _DEFAULTS[name]
            variables[name][ranges(own_places, piece.lengths.astype(np.int64))] = values
    return variables


def _common_type(pieces: Sequence[Piece], name: str) -> np.dtype:
    return np.result_type(*{held[name].dtype for p in pieces for held in (p.by_series, p.by_response) if name in held})


def _order(subject: Array, time: Array | None) -> Array:
    """Order by subject and time, and otherwise as they come. Sorting one number that holds all three is quickest."""
    key = subject.astype(np.int64)
    place_bits = len(subject).bit_length()
    if time is not None:
        is_short = time.dtype.kind == "i" and int(time.max()) - int(time.min()) < len(time)
        steps = np.subtract(time, time.min(), dtype=np.int64) if is_short else np.unique(time, return_inverse=True)[1]
        key *= steps.max() + 1
        key += steps
    if int(key.max()).bit_length() + place_bits > _BITS_OF_A_KEY:
        return np.argsort(key, kind="stable")
    key <<= place_bits
    key |= np.arange(len(key))
    key.sort()
    key &= (1 << place_bits) - 1
    return key


def in_time_order(cell: Joined) -> tuple[Joined, int | None]:
    """Sort each subject's rows one by one if its series overlap, and find some row whose time is there twice."""
    time, starts = cell.by_response["time"], cell.starts
    if not against_previous(np.less_equal, time, starts).any():
        return cell, None
    order = _order(np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts)), time)
    rows = {name: values[order] for name, values in cell.by_response.items()}
    repeats = against_previous(np.equal, rows["time"], starts)
    if "counts" in rows:  # a row that has come between stand-ins lies within the times that they stand for
        repeats |= (rows["counts"][1:] == 0) & (np.diff(order) != 1)
    return cell._replace(by_response=rows), int(np.argmax(repeats)) if repeats.any() else None

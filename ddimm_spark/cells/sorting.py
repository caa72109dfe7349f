"""Putting a cell's responses in order: by whole series where that is enough, and otherwise row by row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.cells.pieces import LENGTH, SHORTEST_SERIES, Responses, Rows, is_design, rows_of_series, taken
from ddimm_spark.equations.designs.columns import Column, Parts, against_previous, in_full, once_each
from ddimm_spark.responses.frame import narrow

_MOST_SLOTS_A_ROW = 4  # in a subjects-by-times grid that is worth filling
_LONG_PART = 2000  # responses; shorter parts of a column are joined


class Sorted(NamedTuple):
    subjects: Array  # by number
    starts: Array  # of each subject's responses, and then their end
    responses: Responses  # without the subjects, and the design
    columns: list[Column]


def in_subject_order(parts: list[Responses], n_subjects: int) -> Sorted:
    """The parts joined, and sorted by subject and then by time, by the cheapest way that applies."""
    parts.sort(key=lambda part: (part["subject"][0], part["time"][0] if "time" in part else 0))
    n_series, n_rows = (sum(len(part[name]) for part in parts) for name in ("subject", "y"))
    found = _by_series(parts) if n_rows >= SHORTEST_SERIES * n_series else None
    return found or _by_rows(parts, n_subjects)


def _edges(lengths: Array) -> Array:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def _of_each_row(parts: list[Responses], name: str) -> list[Array]:
    def written_out(part: Responses) -> Array:
        return np.repeat(part[name], part[LENGTH]) if len(part[name]) < len(part["y"]) else part[name]

    return [written_out(part) for part in parts]


def _times(parts: list[Responses]) -> Responses:
    """If there are any, in a type in which their differences cannot overflow."""
    if "time" not in parts[0]:
        return {}
    time = np.concatenate([part["time"] for part in parts])
    if time.dtype.kind == "i":
        time = time.astype(np.int32 if time.itemsize <= 4 and time.min() >= 0 else np.int64, copy=False)
    return {"time": time}


def _moved(parts: list[Array], rows: Rows | None) -> Array:
    """Joined, and in the order of `rows` unless that is None."""
    joined = np.concatenate(parts)
    return joined if rows is None else taken(joined, rows)


def _column(parts: list[Responses], name: str, rows: Rows | None) -> Column:
    """It stays in parts where they are long: as they came, or as the slices that are long series."""
    values = _of_each_row(parts, name)
    if isinstance(rows, list):
        return Parts(values).rearranged(rows)
    stays_apart = rows is None and sum(map(len, values)) >= _LONG_PART * len(values)
    return Parts(values) if stays_apart else _moved(values, rows)


def _others(parts: list[Responses], rows: Rows | None) -> Responses:
    names = [name for name in parts[0] if name not in ("subject", "time", LENGTH) and not is_design(name)]
    return {name: _moved([part[name] for part in parts], rows) for name in names}


def _by_series(parts: list[Responses]) -> Sorted | None:
    """None if that leaves some subject's times out of order."""
    subject, times = np.concatenate([part["subject"] for part in parts]), _times(parts)
    lengths = np.concatenate([part.get(LENGTH, np.ones(len(part["subject"]), dtype=np.int8)) for part in parts])
    edges, order, rows = _edges(lengths), None, None
    keys = {"subject": subject} | {name: time[edges[:-1]] for name, time in times.items()}
    if not _in_order(keys):
        order, keys = _sort(keys)
        rows, edges = rows_of_series(edges[order], lengths[order]), _edges(lengths[order])
        times = {name: taken(time, rows) for name, time in times.items()}
    first_series = np.flatnonzero(breaks([keys["subject"]]))
    starts = edges[first_series]
    if times and against_previous(np.less, times["time"], starts).any():
        return None

    def column(name: str) -> Column:
        if any(len(part[name]) > len(part["subject"]) for part in parts):
            return _column(parts, name, rows)
        values = once_each(_moved([part[name] for part in parts], order), first_series)
        return values if len(values) == len(starts) - 1 else in_full(values, edges)

    return Sorted(
        subjects=keys["subject"][first_series[:-1]],
        starts=starts,
        responses=times | _others(parts, rows),
        columns=[column(name) for name in parts[0] if is_design(name)],
    )


def _by_rows(parts: list[Responses], n_subjects: int) -> Sorted:
    keys, rows = {"subject": np.concatenate(_of_each_row(parts, "subject"))} | _times(parts), None
    if not _in_order(keys):
        rows, keys = _placed(keys, n_subjects) or _sort(keys)
    subject = keys.pop("subject")
    starts = np.flatnonzero(breaks([subject]))
    return Sorted(
        subjects=subject[starts[:-1]],
        starts=starts,
        responses=keys | _others(parts, rows),
        columns=[_column(parts, name, rows) for name in parts[0] if is_design(name)],
    )


def _in_order(keys: Responses) -> bool:
    subject, time = keys["subject"], keys.get("time")
    if (subject[1:] < subject[:-1]).any():
        return False
    return time is None or not ((time[1:] < time[:-1]) & (subject[1:] == subject[:-1])).any()


def _placed(keys: Responses, n_subjects: int) -> tuple[Array, Responses] | None:
    """On a nearly full grid with no repeats, rows can be put in their places without sorting."""
    if (time := keys.get("time")) is None or time.dtype.kind != "i":
        return None
    first = int(time.min())
    span = int(time.max()) - first + 1
    if n_subjects * span > min(_MOST_SLOTS_A_ROW * len(time), np.iinfo(np.int32).max):
        return None
    slots = np.full((n_subjects, span), -1, dtype=np.int32)
    slots.ravel()[keys["subject"] * span + (time - first)] = np.arange(len(time), dtype=np.int32)
    filled = slots >= 0
    if np.count_nonzero(filled) < len(time):
        return None
    grid = np.arange(n_subjects, dtype=np.int32)[:, None], np.arange(first, first + span, dtype=time.dtype)
    subject, time = (axis[filled] for axis in np.broadcast_arrays(*grid))
    return slots[filled].astype(np.intp), {"subject": subject, "time": time}


def _sort(keys: Responses) -> tuple[Array, Responses]:
    """The order of the rows, and the keys in it. Times are sorted only if the subjects' order leaves them unsorted."""
    subject = narrow(keys["subject"])
    order = np.argsort(subject, kind="stable")
    if _in_order(by_subject := {name: values.take(order) for name, values in keys.items()}):
        return order, by_subject
    order = np.argsort(keys["time"])
    order = order.take(np.argsort(subject.take(order), kind="stable"))
    return order, {name: values.take(order) for name, values in keys.items()}

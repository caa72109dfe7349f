"""Putting a cell's responses in order."""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.cells.pieces import Responses
from ddimm_spark.responses.frame import narrow

_LONG_RUN = 16
_MOST_SLOTS_A_ROW = 4  # in a subjects-by-times grid that is worth filling


def in_subject_order(parts: list[Responses], n_subjects: int) -> Responses:
    """The parts joined, and sorted by subject and then by time, by the cheapest way that applies."""
    parts.sort(key=lambda part: (part["subject"][0], part["time"][0] if "time" in part else 0))

    def joined(name: str) -> Array:
        return np.concatenate([part[name] for part in parts])

    keys: Responses = {name: joined(name) for name in ("subject", "time") if name in parts[0]}
    if "time" in keys and keys["time"].dtype.kind == "i":  # so that differences cannot overflow
        small = keys["time"].itemsize <= 4 and keys["time"].min() >= 0
        keys["time"] = keys["time"].astype(np.int32 if small else np.int64, copy=False)
    if _in_order(keys):
        return keys | {name: joined(name) for name in parts[0] if name not in keys}
    order, keys = _placed(keys, n_subjects) or _sort(keys)
    return keys | {name: joined(name).take(order, axis=0) for name in parts[0] if name not in keys}


def stable_order(keys: Array) -> Array:
    """For small whole numbers, which NumPy sorts by radix. Where they come in long runs, only the runs are sorted."""
    changes = keys[1:] != keys[:-1]
    if _LONG_RUN * np.count_nonzero(changes) >= len(keys):
        return np.argsort(keys, kind="stable")
    starts = np.append(0, np.flatnonzero(changes) + 1)
    order = np.argsort(keys[starts], kind="stable")
    return ranges(starts[order], np.diff(starts, append=len(keys))[order])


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

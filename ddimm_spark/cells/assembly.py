"""A cell's pieces, in any order, become one cell sorted by subject and time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from ddimm_spark.cells.cutter import Cutter, Piece, Responses, as_cell, condense
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.cross_products import Runs
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.cells.group import union
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import narrow


def assemble(pieces: Sequence[Piece], cutter: Cutter) -> tuple[Array, Cell | Runs]:
    """The cell's subject ids, sorted, and its data."""
    plan, ordered = cutter.plan, cutter.model._needs().order
    subjects = union([piece.subjects for piece in pieces])
    runs, raw = [], []
    for ids, data in pieces:
        places = np.searchsorted(subjects, ids).astype(np.int32)
        if isinstance(data, Runs):
            runs.append(data.renumbered(places))
        else:
            raw.append(data | {"subject": places.take(data["subject"])})
    if raw:
        responses = _sorted(raw, len(subjects))
        codes = responses["subject"]
        if not (cutter.condenses and (found := condense(responses, codes, [], always=bool(runs)))):
            cell = as_cell(responses, np.searchsorted(codes, np.arange(len(subjects) + 1, dtype=codes.dtype)))
            if ordered and cell.time is not None:
                same = np.flatnonzero(cell.time[1:] == cell.time[:-1])
                for at in same[codes[same] == codes[same + 1]][:1]:
                    _repeated(subjects[codes[at]], cell.time[at], plan)
            return subjects, replace(cell, _design=partial(_further, plan))
        runs.append(found[0])
    joined = Runs.join(runs)
    follows, lags = joined.follows()
    for at in np.flatnonzero(follows & (lags <= 0))[:1]:
        _repeated(subjects[joined.ends.subject[at]], joined.ends.begin[at], plan)
    return subjects, joined


def _further(plan: Plan, part: str, variables: Mapping[str, Array], n: int) -> Array:
    """In a formula, the lag is in the time column's own units."""
    if part != "mean" and "lag" in variables and plan.clock is not None:
        variables = {**variables, "lag": variables["lag"] * plan.clock.step_in_units}
    return plan.encoding.further(part, variables, n)


def _repeated(subject: object, step: float, plan: Plan) -> NoReturn:
    clock = plan.clock
    assert clock is not None
    when = clock.show(clock.origin + (int(step) if clock.on_grid else step) * clock.step)
    raise InputError(
        f"subject {subject} has two responses at {clock.name} = {when}, and this model depends on their order. "
        "Remove the duplicate, separate the rows with --blocks COL, or use --correlation exchangeable."
    )


def _sorted(parts: list[Responses], n_subjects: int) -> Responses:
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
    return keys | {name: joined(name).take(order) for name in parts[0] if name not in keys}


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
    if n_subjects * span > min(4 * len(time), 2**31 - 1):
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
    subject = narrow(keys["subject"])
    order = np.argsort(subject, kind="stable")
    if _in_order(by_subject := {name: values.take(order) for name, values in keys.items()}):
        return order, by_subject
    order = np.argsort(keys["time"])
    order = order.take(np.argsort(subject.take(order), kind="stable"))
    return order, {name: values.take(order) for name, values in keys.items()}

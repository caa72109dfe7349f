"""A cell's pieces, in any order, become one cell sorted by subject and time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from ddimm_spark.data.cutting import Cutter, Piece, Responses, as_cell, run_starts
from ddimm_spark.data.frame import narrow
from ddimm_spark.data.plan import Plan
from ddimm_spark.errors import InputError
from ddimm_spark.models.cell import Array, Cell
from ddimm_spark.models.runs import Runs


def assemble(pieces: Sequence[Piece], cutter: Cutter) -> tuple[Array, Cell | Runs]:
    """The cell's subject ids, sorted, and its data."""
    plan, ordered = cutter.plan, cutter.model._needs().order
    subjects = np.unique(np.concatenate([piece.subjects for piece in pieces]))
    runs, raw = [], []
    for ids, data in pieces:
        places = np.searchsorted(subjects, ids).astype(np.int32)
        if isinstance(data, Runs):
            runs.append(data.of_subjects(places[data.subject]))
        else:
            raw.append(data | {"subject": places.take(data["subject"])})
    if raw:
        responses = _sorted(raw, len(subjects))
        codes, n_columns = responses["subject"], len(plan.encoding.mean.columns)
        starts = run_starts(responses, [codes], n_columns, always=bool(runs)) if cutter.condenses else None
        if starts is None:
            cell = as_cell(responses, np.searchsorted(codes, np.arange(len(subjects) + 1, dtype=codes.dtype)))
            if ordered and cell.time is not None:
                same = np.flatnonzero(cell.time[1:] == cell.time[:-1])
                for at in same[codes[same] == codes[same + 1]][:1]:
                    _repeated(subjects[codes[at]], cell.time[at], plan)
            return subjects, replace(cell, _design=partial(_further, plan))
        runs.append(Runs.of(as_cell(responses, starts), codes[starts[:-1]], "time" in responses))
    joined = Runs.join(runs)
    later, lags = joined.junctions()
    for at in later[lags <= 0][: int(ordered)]:
        _repeated(subjects[joined.subject[at]], joined.begin[at], plan)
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
        f"subject {subject} has two responses at {clock.variable} = {when}, and this model depends on their order. "
        "Remove the duplicate, separate the rows with --blocks COL, or use --correlation exchangeable."
    )


def _sorted(parts: list[Responses], n_subjects: int) -> Responses:
    parts.sort(key=lambda part: (part["subject"][0], part["time"][0] if "time" in part else 0))

    def joined(name: str) -> Array:
        return np.concatenate([part[name] for part in parts])

    keys = {name: joined(name) for name in ("subject", "time") if name in parts[0]}
    if "time" in keys and keys["time"].dtype.kind == "i":  # so that differences cannot overflow
        small = keys["time"].itemsize <= 4 and keys["time"].min() >= 0
        keys["time"] = keys["time"].astype(np.int32 if small else np.int64, copy=False)
    order = _order(keys["subject"], keys.get("time"), n_subjects)
    columns = ((name, keys[name] if name in keys else joined(name)) for name in parts[0])
    return {name: values if order is None else values.take(order) for name, values in columns}


def _in_order(subject: Array, time: Array | None) -> bool:
    if (subject[1:] < subject[:-1]).any():
        return False
    return time is None or not ((time[1:] < time[:-1]) & (subject[1:] == subject[:-1])).any()


def _order(subject: Array, time: Array | None, n_subjects: int) -> Array | None:
    if _in_order(subject, time):
        return None
    if time is not None and time.dtype.kind == "i":
        first = int(time.min())
        span = int(time.max()) - first + 1
        if n_subjects * span <= min(4 * len(time), 2**31 - 1):  # nearly a full grid: place rows, do not sort
            slots = np.full(n_subjects * span, -1, dtype=np.int32)
            slots[subject * span + (time - first)] = np.arange(len(time), dtype=np.int32)
            if len(order := slots[slots >= 0]) == len(time):
                return order
    order = np.argsort(narrow(subject), kind="stable")
    if time is None or _in_order(subject[order], time[order]):
        return order
    order = np.argsort(time)
    return order[np.argsort(narrow(subject)[order], kind="stable")]

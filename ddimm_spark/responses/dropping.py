"""Leaving out incomplete responses, and accounting for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import InputError
from ddimm_spark.responses.frame import Frame, Labels, missing

KEPT = -1


class Dropped(NamedTuple):
    """Steps are places in the list of reasons. A subject is charged to the step that took its last response."""

    responses: dict[int, int]
    suspects: list[tuple[Array, Array]]  # subjects with nothing left in some batch, and their last step

    def subjects(self, survivors: Array) -> dict[int, int]:
        if not self.suspects:
            return {}
        ids, steps = (np.concatenate(part) for part in zip(*self.suspects, strict=True))
        lost = ~np.isin(ids, survivors) if len(survivors) else np.ones(len(ids), dtype=bool)
        distinct, which = np.unique(ids[lost], return_inverse=True)
        last = np.zeros(len(distinct), dtype=steps.dtype)
        np.maximum.at(last, which, steps[lost])
        return {step: int(count) for step, count in enumerate(np.bincount(last)) if count}


def first_missing(frame: Frame, variables: Sequence[str]) -> Array | None:
    """For each response, the place of the first variable that it lacks, or KEPT. None if all are complete."""
    steps = None
    for at, name in reversed(list(enumerate(variables))):
        if name in frame and (absent := missing(frame[name])) is not None:
            steps = np.full(len(absent), KEPT, dtype=np.int16) if steps is None else steps
            steps[absent] = at
    return steps


def select(frame: Frame, rows: Array) -> Frame:
    return {name: values[rows] for name, values in frame.items()}


def complete(frame: Frame) -> Frame:
    steps = first_missing(frame, list(frame))
    return frame if steps is None else select(frame, steps == KEPT)


def with_subjects(frame: Frame, subject: str, outcome: Sequence[str]) -> Frame:
    """Pass over empty rows, but refuse a response that belongs to nobody."""
    nameless = missing(frame[subject])
    if nameless is None:
        return frame
    answered = complete(select({name: frame[name] for name in outcome}, nameless))[outcome[0]]
    if len(answered):
        value = answered.values[answered.codes[0]] if isinstance(answered, Labels) else answered[0]
        raise InputError(
            f"{subject} is missing in a row where {outcome[0]} is {value}. Fill in the id, or remove the row."
        )
    return select(frame, ~nameless)


def account(subjects: Labels, steps: Array, groups: Array) -> dict[int, Dropped]:
    """What a batch drops from each group. `groups` has an entry for each dropped response."""
    gone = np.flatnonzero(steps != KEPT)
    codes, everything = subjects.codes[gone], np.ones(len(subjects.values), dtype=bool)
    opens = np.append(True, (subjects.codes[1:] != subjects.codes[:-1]) | (steps[:-1] != KEPT))
    everything[subjects.codes[np.flatnonzero(opens & (steps == KEPT))]] = False  # one kept row of each stretch will do
    steps = steps[gone]
    found = {}
    for group in np.flatnonzero(np.bincount(groups)):
        mine = groups == group
        suspect = mine & everything[codes]
        last = np.full(len(subjects.values), KEPT, dtype=steps.dtype)
        np.maximum.at(last, codes[suspect], steps[suspect])
        counts = {step: int(count) for step, count in enumerate(np.bincount(steps[mine])) if count}
        found[int(group)] = Dropped(counts, [(subjects.values[last != KEPT], last[last != KEPT])] * bool(suspect.any()))
    return found

"""Leaving out incomplete responses, and accounting for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.responses.frame import Frame, Labels, missing, select

KEPT = -1
COUNT = "(count)"  # in a frame whose rows each stand for this many responses


class Dropped(NamedTuple):
    """What was left out, by each reason's place in a list. A subject counts for the one that took its last response."""

    responses: dict[int, int]
    suspects: list[tuple[Array, Array]]  # subjects with nothing left in some batch, and their last reason

    def subjects(self, survivors: Array) -> dict[int, int]:
        """By reason, how many of the suspects are not among the group's survivors."""
        if not self.suspects:
            return {}
        ids, reasons = (np.concatenate(part) for part in zip(*self.suspects, strict=True))
        lost = ~np.isin(ids, survivors) if len(survivors) else np.ones(len(ids), dtype=bool)
        distinct, which = np.unique(ids[lost], return_inverse=True)
        last = np.zeros(len(distinct), dtype=reasons.dtype)
        np.maximum.at(last, which, reasons[lost])
        return {reason: int(count) for reason, count in enumerate(np.bincount(last)) if count}


def first_missing(frame: Frame, variables: Sequence[str]) -> Array | None:
    """For each response, the place of the first variable that it lacks, or KEPT. None if all are complete."""
    reasons = None
    for at, name in reversed(list(enumerate(variables))):
        if name in frame and (absent := missing(frame[name])) is not None:
            reasons = np.full(len(absent), KEPT, dtype=np.int16) if reasons is None else reasons
            reasons[absent] = at
    return reasons


def complete(frame: Frame) -> Frame:
    reasons = first_missing(frame, list(frame))
    return frame if reasons is None else select(frame, reasons == KEPT)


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


def account(subjects: Labels, reasons: Array, groups: Array, counts: Array | None) -> dict[int, Dropped]:
    """What a batch drops from each group. `groups` has an entry for each dropped row, and `counts` for each row."""
    gone = np.flatnonzero(reasons != KEPT)
    codes = subjects.codes[gone]
    all_gone = np.ones(len(subjects.values), dtype=bool)
    opens = np.append(True, (subjects.codes[1:] != subjects.codes[:-1]) | (reasons[:-1] != KEPT))
    all_gone[subjects.codes[np.flatnonzero(opens & (reasons == KEPT))]] = False  # one kept row of each stretch will do
    reasons = reasons[gone]
    by_group = {}
    for group in np.flatnonzero(np.bincount(groups)):
        mine = groups == group
        suspect = mine & all_gone[codes]
        last = np.full(len(subjects.values), KEPT, dtype=reasons.dtype)
        np.maximum.at(last, codes[suspect], reasons[suspect])
        by_reason = np.bincount(reasons[mine], None if counts is None else counts[gone][mine])
        responses = {reason: int(count) for reason, count in enumerate(by_reason) if count}
        suspects = [(subjects.values[last != KEPT], last[last != KEPT])] if suspect.any() else []
        by_group[int(group)] = Dropped(responses, suspects)
    return by_group

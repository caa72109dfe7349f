"""A cell of spells. Each row stands for its intervals: it has their count, and the mean and spread of their outcomes.

Its time, and the variables of its design, are those of its first interval.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ddimm_spark.arrays import Array, against_previous, ranges
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.cells.pieces import Variables, edges
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.formulas.parts import PartsRecipe
from ddimm_spark.plan.clock import Clock
from ddimm_spark.responses.frame import Frame, Labels, label, narrow
from ddimm_spark.stages.layers import frame_of, with_variables
from ddimm_spark.survival.intervals import Intervals
from ddimm_spark.survival.timed import TimedVariables

NO_INTERVAL = "at risk at the start of no interval"
ENTERED_LATE = "an event in an interval that the subject entered late"
FIRST, STOP, PERSON_TIME = "(first interval)", "(stop)", "(person-time)"  # further variables, which count in widths
INTERVALS_AT_ONCE = 250_000


class SpellCutter(Cutter):
    """Cuts rows as they are. Their design must wait until a cell has shown which of them have an interval."""

    @property
    def may_be_steady(self) -> list[str]:
        return ["cluster"] if self.plan.cluster else []

    def encode(self, frame: Frame) -> Variables:
        encoding = self.plan.encoding
        times = self.model.further_columns()
        names = [*times, *(name for design in encoding.designs.values() for name in design.variables)]
        own = {"outcome": single_column(encoding.outcome, frame), "time": np.asarray(frame[times[0]], dtype=float)}
        return own | self.encode_beside_design(frame) | self.as_they_are(frame, names)


def with_counts(sifted: Sifted, intervals: Intervals, clock: Clock) -> Sifted:
    """Check the spells, count their intervals, and leave out those that have none."""
    cell = sifted.cell
    start, stop = intervals.ends(frame_of(cell, intervals.variables))
    _check(sifted, intervals, start, stop)
    first, end = np.ceil(start).astype(np.int64), np.ceil(stop).astype(np.int64)
    counts = end - first

    # A short spell may lie within the last interval of one before it, which then takes its event and its time.
    n = len(counts)
    holder = np.maximum.accumulate(np.where(counts > 0, np.arange(n), -1))
    is_held = (holder >= np.repeat(cell.starts[:-1], cell.sizes)) & (end[holder] == end)
    events = np.bincount(holder[is_held], cell.y[is_held], n)
    last_stop = np.zeros(n)
    np.maximum.at(last_stop, holder[is_held], stop[is_held])
    further = {
        intervals.spells.stop: intervals.start_of(first),
        FIRST: narrow(first),
        STOP: last_stop,
        PERSON_TIME: np.bincount(holder[is_held], (stop - start)[is_held], n),
    }
    is_lost = ~is_held & (cell.outcome == 1)
    share = events / np.maximum(counts, 1)
    cell = replace(
        cell,
        design=replace(cell.design, time=clock.steps({clock.variable: intervals.start_of(first)})),
        outcome=share,
        counts=narrow(counts),
        spread=share * (1 - share),
        further_variables={**cell.further_variables, **further},
    )
    sifted = sifted.with_cell(cell).without(is_lost, ENTERED_LATE, int(is_lost.sum()))
    return sifted.without(counts[~is_lost] == 0, NO_INTERVAL)


def _check(sifted: Sifted, intervals: Intervals, start: Array, stop: Array) -> None:
    cell, spells = sifted.cell, intervals.spells
    event = spells.event.strip("`")

    def shown(times: Array, marks: Array) -> str:
        return f"{times[np.argmax(marks)] * intervals.width:.9g}"

    if (wrong := (cell.outcome != 0) & (cell.outcome != 1)).any():
        value = label(cell.outcome[np.argmax(wrong)])
        remedy = f"Say which value is the event, as in Surv({', '.join(spells.columns)}, {event} == {value})."
        if np.isin(np.round(stop * intervals.width, 6), (0, 1)).all():
            remedy = f"The time comes first, as in Surv({event}, {spells.stop})."
        raise InputError(
            f"the event {event} is {value} for subject {sifted.id_at(wrong)}, and must be 0 or 1. {remedy}"
        )
    if (wrong := stop <= start).any():
        least = f"after {spells.start}, which is {shown(start, wrong)}" if spells.start else "positive"
        raise InputError(
            f"the time {spells.stop} is {shown(stop, wrong)} for subject {sifted.id_at(wrong)}, and must be {least}. "
            f"Correct it, or leave out such rows with --subset '{spells.stop} > {spells.start or 0}'."
        )
    if (wrong := start < 0).any():
        raise InputError(
            f"the time {spells.start} is {shown(start, wrong)} for subject {sifted.id_at(wrong)}. Count from zero."
        )
    has_next = against_previous(np.greater, np.arange(len(stop)), cell.starts)
    if spells.start is None and has_next.any():
        raise InputError(
            f"subject {sifted.id_at(has_next)} has several rows, whose spells overlap. Keep one row a subject, or "
            "write Surv(start, stop, event)."
        )
    if (wrong := has_next & (start[1:] < stop[:-1])).any():
        raise InputError(
            f"the spells of subject {sifted.id_at(wrong)} overlap: one starts at {shown(start[1:], wrong)}, before the "
            f"last stops at {shown(stop, wrong)}. Correct them, or remove the repeated row."
        )
    if (wrong := has_next & (cell.outcome[:-1] == 1)).any():
        raise InputError(
            f"subject {sifted.id_at(wrong)} has rows after its event at {shown(stop, wrong)}. Keep each subject only "
            "until its first event; for events that recur, fit counts with --family poisson."
        )


def with_design(cell: Cell, recipe: PartsRecipe) -> Cell:
    frame = frame_of(cell, recipe.design.variables)
    return replace(cell, design=with_variables(cell.design, recipe.variables(frame, cell.n_observations)))


def in_chunks(cell: Cell) -> Iterator[Cell]:
    """Give views of consecutive subjects, whose intervals are few enough to be written out."""
    before = edges(cell.responses_of_subjects)
    firsts = np.searchsorted(before, np.arange(0, before[-1], INTERVALS_AT_ONCE))
    return (cell.between(*ends) for ends in pairwise(np.unique(np.append(firsts, cell.n_subjects))))


@dataclass(frozen=True, eq=False)
class Unfolder:
    """Makes an ordinary cell of a cell of spells, with a row for each interval."""

    intervals: Intervals
    clock: Clock
    timed: Sequence[TimedVariables]  # of each formula

    def __call__(self, cell: Cell) -> Cell:
        assert cell.counts is not None
        counts = cell.counts.astype(np.int64)
        times = self._times(cell.further_variables[FIRST].astype(np.int64), counts)
        changing: Variables = {}
        for timed in self.timed:
            changing |= timed.variables(frame_of(cell, timed.inputs), counts, times)
        of_spells = {name: values for name, values in cell.design.by_response.items() if name not in changing}
        design = replace(
            cell.design,
            starts=edges(cell.responses_of_subjects),
            by_response={name: np.repeat(values, counts) for name, values in of_spells.items()} | changing,
            by_subject={name: values for name, values in cell.design.by_subject.items() if name not in changing},
            time=self.clock.steps({self.clock.variable: times.values}).take(times.codes),
        )
        outcome = np.zeros(design.n_rows, dtype=np.int8)
        outcome[np.cumsum(counts) - 1] = cell.outcome > 0
        offset, weights, sampling = (
            None if one is None else np.repeat(one, counts) for one in (cell.offset, cell.weights, cell.sampling)
        )
        return Cell(design, outcome, offset, weights, sampling=sampling)

    def _times(self, first: Array, counts: Array) -> Labels:
        """Give each interval's start. Only those that some spell has are listed, as a category may have no others."""
        changes = np.bincount(np.append(first, first + counts), np.repeat([1, -1], len(first)))
        is_entered = np.cumsum(changes) > 0
        places = np.cumsum(is_entered) - 1
        return Labels(self.intervals.start_of(np.flatnonzero(is_entered)), ranges(places[first], counts))

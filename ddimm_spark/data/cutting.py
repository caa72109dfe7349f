"""The map step: a batch of responses becomes one packed piece for each cell that it touches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.data import dropping
from ddimm_spark.data.dropping import KEPT, Dropped
from ddimm_spark.data.encoding import rebase, single_column
from ddimm_spark.data.frame import Frame, Labels, narrow, numbers
from ddimm_spark.data.plan import Plan
from ddimm_spark.data.reader import Reader
from ddimm_spark.data.source import Split
from ddimm_spark.errors import InputError
from ddimm_spark.models.base import Model
from ddimm_spark.models.cell import Array, Cell
from ddimm_spark.models.runs import Runs, worthwhile

Responses = dict[str, Array]  # "subject" (a place in the piece's ids), "y", "x0", ..., and what the model needs


class Piece(NamedTuple):
    subjects: Array
    data: Responses | Runs


class Unit(NamedTuple):
    """What one task reads in one go: a split, or some of its positions, and the cells that it may reach."""

    split: Split
    positions: list[int] | None
    groups: list[int]
    blocks: list[int]


@dataclass(frozen=True)
class Cutter:
    """With `raw`, pieces keep every response and its time, whatever the model could do without."""

    reader: Reader
    plan: Plan
    model: Model
    raw: bool = False

    @property
    def variables(self) -> list[str]:
        return [name for name in self.reader.variables if name != self.reader.subject]

    @property
    def reasons(self) -> list[str]:
        joins = {self.reader.joined(table): f"subject not in {table.label}" for table in self.reader.covariates}
        return [*(joins.get(name, f"{name} is missing") for name in self.variables), "zero weight"]

    @property
    def condenses(self) -> bool:
        needs, clock = self.model._needs(), self.plan.clock
        return needs.runs and not self.raw and (not needs.order or (clock is not None and clock.on_grid))

    def __call__(self, unit: Unit) -> Iterator[tuple[int, Piece | Dropped]]:
        """Pieces by cell number, which is group * J + block."""
        n_blocks, outcome = len(self.plan.blocks), self.plan.encoding.outcome.variables
        for whole in self.reader.frames(unit.split, self.reader.variables, unit.positions):
            frame, dropped = self._complete(dropping.with_subjects(whole, self.reader.subject, outcome), unit)
            yield from ((group * n_blocks + unit.blocks[0], lost) for group, lost in dropped.items())
            subjects = self._subjects(frame)
            if len(subjects):
                groups = self.plan.groups.codes(frame, subjects, unit.split.file)
                blocks = self.plan.blocks.codes(frame, self.plan.clock, len(subjects))
                if min(groups.min(), blocks.min()) < 0:
                    raise InputError("The data changed while they were being read. Run again once they are stable.")
                yield from self._pieces(subjects, self._encode(frame, subjects), groups, blocks)

    def _subjects(self, frame: Frame) -> Labels:
        subjects = frame[self.reader.subject]
        assert isinstance(subjects, Labels)
        return subjects

    def _complete(self, frame: Frame, unit: Unit) -> tuple[Frame, dict[int, Dropped]]:
        steps = dropping.first_missing(frame, self.variables)
        if self.plan.encoding.weights is not None:
            steps = np.full(len(self._subjects(frame)), KEPT, dtype=np.int16) if steps is None else steps
            kept = np.flatnonzero(steps == KEPT)
            weighed = {name: frame[name][kept] for name in self.plan.encoding.weights.variables}
            steps[kept[self.plan.encoding.prior_weights(weighed) == 0]] = len(self.variables)
        if steps is None:
            return frame, {}
        keep = steps == KEPT
        keys = {name: frame[name] for name in (self.reader.subject, self.plan.groups.column) if name}
        gone = dropping.select(keys, np.flatnonzero(~keep))
        groups = self.plan.groups.codes(gone, self._subjects(gone), unit.split.file)
        dropped = dropping.account(self._subjects(frame), steps, np.where(groups < 0, unit.groups[0], groups))
        return dropping.select(frame, np.flatnonzero(keep)), dropped

    def _encode(self, frame: Frame, subjects: Labels) -> Responses:
        plan, encoding, needs = self.plan, self.plan.encoding, self.model._needs()
        responses = {"y": encoding.y(frame, self.model._family())}
        columns = rebase(encoding.mean.encode(frame, len(subjects)), plan.parameters.basis)
        responses |= {f"x{at}": column for at, column in enumerate(columns)}
        if plan.clock is not None and (needs.order or not needs.linear or self.raw):
            responses["time"] = plan.clock.steps(frame)
        for name, factor in (("offset", encoding.offset), ("weights", encoding.weights)):
            if factor is not None:
                responses[name] = single_column(factor, frame)
        for name in (name for part in self.model._formulas() for name in encoding.designs[part].variables):
            if (values := frame.get(name)) is not None:
                responses[f"+{name}"] = values.values[values.codes] if isinstance(values, Labels) else numbers(values)
        return responses

    def _pieces(
        self, subjects: Labels, responses: Responses, groups: Array, blocks: Array
    ) -> Iterator[tuple[int, Piece]]:
        n_blocks, n_columns = len(self.plan.blocks), len(self.plan.encoding.mean.columns)
        starts = run_starts(responses, [subjects.codes, groups, blocks], n_columns) if self.condenses else None
        if starts is not None:
            runs = Runs.of(as_cell(responses, starts), subjects.codes[starts[:-1]], "time" in responses)
            for cell, chosen in _by_cell(groups[starts[:-1]].astype(np.int64) * n_blocks + blocks[starts[:-1]]):
                part = runs.take(chosen)
                ids = Labels(subjects.values, part.subject).used()
                yield cell, Piece(ids.values, part.of_subjects(ids.codes))
            return
        responses = {name: _packed(name, values) for name, values in responses.items()}
        for cell, chosen in _by_cell(groups.astype(np.int32) * n_blocks + blocks):
            ids = subjects[chosen].used()
            yield cell, Piece(ids.values, {"subject": narrow(ids.codes)} | {n: v[chosen] for n, v in responses.items()})


def _packed(name: str, values: Array) -> Array:
    keeps_type = values.dtype.kind == "U" or (name == "time" and values.dtype.kind == "f")
    return values if keeps_type else narrow(values)


def _by_cell(cells: Array) -> Iterator[tuple[int, Array]]:
    cells = narrow(cells)  # NumPy sorts 16-bit keys by radix
    order = np.argsort(cells, kind="stable")
    ordered = cells[order]
    for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        yield int(cells[rows[0]]), rows


def run_starts(responses: Responses, keys: list[Array], n_columns: int, always: bool = False) -> Array | None:
    """Where the keys change or time does not advance by one step; None if runs are too short to pay."""
    breaks = np.zeros(len(responses["y"]) + 1, dtype=bool)
    breaks[[0, -1]] = True
    for key in keys:
        breaks[1:-1] |= key[1:] != key[:-1]
    if "time" in responses:
        breaks[1:-1] |= np.diff(responses["time"]) != 1
    pays = worthwhile(len(breaks) - 1, int(np.count_nonzero(breaks)) - 1, n_columns)
    return np.flatnonzero(breaks) if pays or always else None


def as_cell(responses: Responses, starts: Array) -> Cell:
    return Cell(
        starts,
        responses["y"],
        tuple(values for name, values in responses.items() if name.startswith("x")),
        responses.get("time"),
        responses.get("offset"),
        responses.get("weights"),
        {name[1:]: values for name, values in responses.items() if name.startswith("+")},
    )

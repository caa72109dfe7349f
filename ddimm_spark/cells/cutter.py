"""The map step: a batch of responses becomes one packed piece for each cell that it touches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.equations.base import Model
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.cross_products import Runs, worthwhile
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import rebase, single_column
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import KEPT, Dropped
from ddimm_spark.responses.frame import Frame, Labels, narrow, numbers
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split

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
        return dropping.select(frame, keep), dropped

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
        n_blocks = len(self.plan.blocks)
        if self.condenses and (found := condense(responses, subjects.codes, [groups, blocks])):
            runs, span_rows, run_rows = found
            of_runs = dict(_by_cell(groups[run_rows].astype(np.int32) * n_blocks + blocks[run_rows]))
            for cell, spans in _by_cell(groups[span_rows].astype(np.int32) * n_blocks + blocks[span_rows]):
                part, numbers = (
                    runs.take(spans, of_runs.get(cell, run_rows)),
                    np.zeros(len(subjects.values), dtype=np.int32),
                )
                present = np.unique(part.spans.subject)
                numbers[present] = np.arange(len(present))
                yield cell, Piece(subjects.values[present], part.renumbered(numbers))
            return
        responses = {name: _packed(name, values) for name, values in responses.items()}
        for cell, rows in _by_cell(
            blocks if len(self.plan.groups) == 1 else groups.astype(np.int32) * n_blocks + blocks
        ):
            ids = Labels(subjects.values, subjects.codes.take(rows)).used()
            yield (
                cell,
                Piece(ids.values, {"subject": narrow(ids.codes)} | {n: v.take(rows) for n, v in responses.items()}),
            )


def _packed(name: str, values: Array) -> Array:
    keeps_type = values.dtype.kind == "U" or (name == "time" and values.dtype.kind == "f")
    return values if keeps_type else narrow(values)


def _by_cell(cells: Array) -> Iterator[tuple[int, Array]]:
    cells = narrow(cells)  # NumPy sorts 16-bit keys by radix
    order = np.argsort(cells, kind="stable")
    ordered = cells.take(order)
    for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1) if len(cells) else ():
        yield int(cells[rows[0]]), rows


def condense(
    responses: Responses, subject: Array, keys: list[Array], always: bool = False
) -> tuple[Runs, Array, Array] | None:
    """Cross-products, with the first row of each span and of each run; None if they are too short to pay."""
    spans = np.zeros(len(subject) + 1, dtype=bool)
    spans[[0, -1]] = True
    for key in (subject, *keys):
        spans[1:-1] |= key[1:] != key[:-1]
    runs = spans.copy()
    if (time := responses.get("time")) is not None:
        runs[1:-1] |= time[1:] != time[:-1] + 1
    n_spans, n_runs = (int(np.count_nonzero(marks)) - 1 for marks in (spans, runs))
    n_columns = sum(name.startswith("x") for name in responses)
    if not (always or worthwhile(len(subject), n_spans, n_runs, n_columns)):
        return None
    starts, run_starts = np.flatnonzero(spans), None if time is None else np.flatnonzero(runs)
    condensed = Runs.of(as_cell(responses, starts), subject[starts[:-1]], run_starts)
    return condensed, starts[:-1], starts[:0] if run_starts is None else run_starts[:-1]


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

"""A batch of responses becomes one packed piece for each cell that it touches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.pieces import FURTHER, Condensed, Piece, Responses, condense
from ddimm_spark.cells.sorting import stable_order
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.conditioning import rebase
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import COUNT, KEPT, Dropped
from ddimm_spark.responses.frame import Frame, Labels, n_rows, narrow, numbers, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split


class Read(NamedTuple):
    """What one task reads in one go: a split, or some of its positions, and the cells that it may reach."""

    split: Split
    positions: list[int] | None
    groups: list[int]
    blocks: list[int]

    def cells(self, n_blocks: int) -> list[int]:
        return [group * n_blocks + block for group in self.groups for block in self.blocks]


@dataclass(frozen=True)
class Cutter:
    """With `raw`, pieces keep every response and its time, whatever the model could do without."""

    reader: Reader
    plan: Plan
    model: Model
    raw: bool = False

    def __call__(self, read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
        """Pieces by cell number, which is group * J + block. What a group loses travels with one of its cells."""
        plan = self.plan
        for whole in self.reader.frames(
            read.split, self.reader.variables, read.positions, len(plan.encoding.mean.columns)
        ):
            named = dropping.with_subjects(whole, self.reader.subject, plan.encoding.outcome.variables)
            frame, dropped = self.complete(named, read)
            yield from dropped
            if n_rows(frame):
                subjects = self.reader.subjects(frame)
                groups = plan.groups.codes(frame, subjects, read.split.file)
                blocks = plan.blocks.codes(frame, plan.clock, len(subjects))
                self.check_known(groups, blocks)
                yield from self._pieces(subjects, self._encode(frame), groups, blocks)

    def times_of(self, block: int) -> Array | None:
        """Where an entry of a piece is a row of responses, their times."""
        return None

    @staticmethod
    def check_known(*codes: Array) -> None:
        if any(places.min() < 0 for places in codes):
            raise InputError("The data changed while they were being read. Run again once they are stable.")

    @property
    def variables(self) -> list[str]:
        return [name for name in self.reader.variables if name != self.reader.subject]

    @property
    def reasons(self) -> list[str]:
        """For dropping a response, in the order in which they are blamed."""
        joins = {self.reader.joined(table): f"subject not in {table.label}" for table in self.reader.covariates}
        return [*(joins.get(name, f"{name} is missing") for name in self.variables), "zero weight"]

    @property
    def condenses(self) -> bool:
        needs, clock = self.model.needs(), self.plan.clock
        if self.raw or self.plan.curves or self.plan.survey:
            return False
        return needs.condenses and (not needs.order or (clock is not None and clock.on_grid))

    def complete(self, frame: Frame, read: Read) -> tuple[Frame, list[tuple[int, Dropped]]]:
        """The responses that are kept, and what each group loses, with the number of one of its cells."""
        reasons, encoding = dropping.first_missing(frame, self.variables), self.plan.encoding
        if encoding.all_weights:
            reasons = np.full(n_rows(frame), KEPT, dtype=np.int16) if reasons is None else reasons
            kept = np.flatnonzero(reasons == KEPT)
            weights = encoding.total_weights(
                {name: frame[name][kept] for f in encoding.all_weights for name in f.variables}
            )
            reasons[kept[weights == 0]] = len(self.variables)
        if reasons is None:
            return frame, []
        keys = {name: frame[name] for name in (self.reader.subject, self.plan.groups.column) if name}
        gone = select(keys, np.flatnonzero(reasons != KEPT))
        groups = self.plan.groups.codes(gone, self.reader.subjects(gone), read.split.file)
        groups, counts = np.where(groups < 0, read.groups[0], groups), frame.get(COUNT)
        assert not isinstance(counts, Labels)
        dropped = dropping.account(self.reader.subjects(frame), reasons, groups, counts)
        by_cell = [(group * len(self.plan.blocks) + read.blocks[0], lost) for group, lost in dropped.items()]
        return select(frame, reasons == KEPT), by_cell

    def encode_design(self, frame: Frame) -> Responses:
        """The working columns, and any offset, weights and unit of a survey."""
        encoding = self.plan.encoding
        columns = rebase(encoding.mean.encode(frame, n_rows(frame)), self.plan.basis_of_columns)
        responses = {f"x{at}": column for at, column in enumerate(columns)}
        for name, factor in (
            ("offset", encoding.offset),
            ("weights", encoding.weights),
            ("sampling", encoding.sampling),
        ):
            if factor is not None:
                responses[name] = single_column(factor, frame)
        if self.plan.survey is not None:
            responses["unit"] = self.plan.survey.codes(frame)
            self.check_known(responses["unit"])
        return responses

    def _encode(self, frame: Frame) -> Responses:
        plan, encoding, needs = self.plan, self.plan.encoding, self.model.needs()
        responses = {"y": encoding.y(frame, self.model.outcome_family())} | self.encode_design(frame)
        if plan.clock is not None and (needs.order or not needs.linear or self.raw or plan.curves):
            responses["time"] = plan.clock.steps(frame)
        for name in (name for part in self.model.further_formulas() for name in encoding.designs[part].variables):
            if (values := frame.get(name)) is not None:
                responses[FURTHER + name] = values.decoded() if isinstance(values, Labels) else numbers(values)
        return responses

    def _pieces(
        self, subjects: Labels, responses: Responses, groups: Array, blocks: Array
    ) -> Iterator[tuple[int, Piece]]:
        if self.condenses and (condensed := condense(responses, subjects.codes, [groups, blocks])):
            yield from self._condensed_pieces(subjects, condensed, groups, blocks)
        else:
            yield from self.packed(subjects, responses, groups, blocks)

    def packed(
        self, subjects: Labels, responses: Responses, groups: Array, blocks: Array
    ) -> Iterator[tuple[int, Piece]]:
        packed = {name: _packed(name, values) for name, values in responses.items()}
        for cell, rows in self._by_cell(groups, blocks):
            ids = subjects[rows].used()
            data = {"subject": narrow(ids.codes)} | {name: values.take(rows, axis=0) for name, values in packed.items()}
            yield cell, Piece(ids.values, data)

    def _condensed_pieces(
        self, subjects: Labels, condensed: Condensed, groups: Array, blocks: Array
    ) -> Iterator[tuple[int, Piece]]:
        products, first_rows, stretch_rows = condensed
        stretches = dict(self._by_cell(groups[stretch_rows], blocks[stretch_rows]))
        for cell, entries in self._by_cell(groups[first_rows], blocks[first_rows]):
            part = products.take(entries, stretches.get(cell, stretch_rows))
            present, places = np.unique(part.sums.subject), np.zeros(len(subjects.values), dtype=np.int32)
            places[present] = np.arange(len(present))
            yield cell, Piece(subjects.values[present], part.renumbered(places))

    def _by_cell(self, groups: Array, blocks: Array) -> Iterator[tuple[int, Array]]:
        """Each cell that has some of these rows, with their places."""
        if not len(blocks):
            return
        cells = blocks if len(self.plan.groups) == 1 else groups.astype(np.int32) * len(self.plan.blocks) + blocks
        cells = narrow(cells)
        order = stable_order(cells)
        ordered = cells.take(order)
        for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
            yield int(cells[rows[0]]), rows


def _packed(name: str, values: Array) -> Array:
    """Real times stay real, since their type says that they are not on a grid."""
    keeps_type = values.dtype.kind == "U" or (name == "time" and values.dtype.kind == "f")
    return np.ascontiguousarray(values if keeps_type else narrow(values))

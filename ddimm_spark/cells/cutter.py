"""A batch of responses becomes one packed piece for each cell that it touches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.cells.condensing import condensed
from ddimm_spark.cells.pieces import FURTHER, REPLICATE, Piece, Variables
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.plan.cuts import places
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import COUNT, KEPT, Dropped
from ddimm_spark.responses.frame import Frame, Labels, factorise, n_rows, narrow, numbers, select
from ddimm_spark.responses.hashing import keys
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split

NEVER_VARIES = "the outcome never varies in its block"


class Read(NamedTuple):
    """What one task reads in one go: a split, or some of its positions, and the cells that it may reach."""

    split: Split
    positions: list[int] | None
    groups: list[int]
    blocks: list[int]
    continued: tuple[str, int] | None = None  # a subject who began in another file, and that file's group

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
        for whole in self.reader.frames(read.split, self.reader.variables, read.positions, len(plan.recipe.names)):
            named = dropping.with_subjects(whole, self.reader.subject, plan.encoding.outcome.variables)
            frame, dropped = self.complete(named, read)
            yield from dropped
            if n_rows(frame):
                yield from self._pieces(frame, read)

    @staticmethod
    def check_known(*codes: Array) -> None:
        if any(some.min() < 0 for some in codes):
            raise InputError("The data changed while they were being read. Run again once they are stable.")

    @property
    def variables(self) -> list[str]:
        return [name for name in self.reader.variables if name != self.reader.subject]

    @property
    def reasons(self) -> list[str]:
        """For dropping a response, in the order in which they are blamed."""
        lacking = map(self.reader.reason_for_lacking, self.variables)
        return [*lacking, "zero weight", NEVER_VARIES, *self.model.reasons_to_drop]

    @property
    def keeps_order(self) -> bool:
        """Whether each subject's responses must be in order of time."""
        needs = self.model.needs()
        return needs.order or not needs.linear or self.raw

    @property
    def may_be_steady(self) -> list[str]:
        """The variables that are held once a subject, if they change in none."""
        replicates = [REPLICATE + factor.name for factor in self.plan.encoding.replicates]
        return [*self.plan.recipe.names, *replicates, *(["cluster"] if self.plan.cluster else [])]

    @property
    def condenses(self) -> bool:
        needs, clock = self.model.needs(), self.plan.clock
        if self.raw or self.plan.curves or self.plan.survey or self.plan.encoding.all_weights:
            return False
        return needs.condenses and (not needs.order or (clock is not None and clock.on_grid and not clock.zone))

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
        naming = {name: frame[name] for name in (self.reader.subject, self.plan.groups.variable) if name}
        gone = select(naming, np.flatnonzero(reasons != KEPT))
        groups = self.groups_of(gone, self.reader.subjects(gone), read)
        groups, counts = np.where(groups < 0, read.groups[0], groups), frame.get(COUNT)
        assert not isinstance(counts, Labels)
        dropped = dropping.account(self.reader.subjects(frame), reasons, groups, counts)
        by_cell = [(group * len(self.plan.blocks) + read.blocks[0], lost) for group, lost in dropped.items()]
        return select(frame, reasons == KEPT), by_cell

    def encode_design(self, frame: Frame) -> Variables:
        """The design's variables, and any offset, weights, cluster and unit of a survey."""
        encoding, responses = self.plan.encoding, self.plan.recipe.variables(frame, n_rows(frame))
        for name, factor in (
            ("offset", encoding.offset),
            ("weights", encoding.weights),
            ("sampling", encoding.sampling),
        ):
            if factor is not None:
                responses[name] = single_column(factor, frame)
        responses |= {REPLICATE + factor.name: single_column(factor, frame) for factor in encoding.replicates}
        if self.plan.cluster is not None:
            responses["cluster"] = keys(frame[self.plan.cluster])
        if self.plan.survey is not None:
            responses["unit"] = self.plan.survey.codes(frame)
            self.check_known(responses["unit"])
        return responses

    def _encode(self, frame: Frame) -> Variables:
        plan, encoding = self.plan, self.plan.encoding
        responses = {"outcome": encoding.y(frame, self.model.outcome_family())} | self.encode_design(frame)
        if plan.clock is not None and (self.keeps_order or plan.curves):
            responses |= plan.clock.for_cells(frame)
        for name in (name for part in self.model.further_formulas() for name in encoding.designs[part].variables):
            if (values := frame.get(name)) is not None:
                responses[FURTHER + name] = values.decoded() if isinstance(values, Labels) else numbers(values)
        return responses

    def _pieces(self, frame: Frame, read: Read) -> Iterator[tuple[int, Piece]]:
        """A new series begins wherever the subject, the block, the cluster or a column of groups changes."""
        plan, subjects = self.plan, self.reader.subjects(frame)
        blocks = plan.blocks.codes(frame, plan.clock, len(subjects))
        naming_groups: Frame = {name: frame[name] for name in (plan.groups.column, plan.cluster) if name}
        starts = np.flatnonzero(breaks([subjects.codes, blocks, *(factorise(v).codes for v in naming_groups.values())]))
        if 2 * len(starts) > len(subjects):  # rows in no order are neighbours by chance, and are better sorted singly
            starts = np.arange(len(subjects) + 1)
        subjects, blocks = subjects[starts[:-1]], blocks[starts[:-1]]
        groups = self.groups_of(select(naming_groups, starts[:-1]), subjects, read)
        self.check_known(groups, blocks)
        piece = Piece.of(subjects, starts, self._encode(frame), self.may_be_steady)
        if self.condenses and not plan.recipe.codes.keys() & piece.by_response.keys():
            piece = condensed(piece)
        return piece.dealt(self.cell_numbers(groups, blocks))

    def groups_of(self, frame: Frame, subjects: Labels, read: Read) -> Array:
        groups = self.plan.groups.codes(frame, subjects, read.split.file)
        if read.continued is None:
            return groups
        subject, group = read.continued
        return np.where(places(subjects, [subject]) == 0, group, groups)

    def cell_numbers(self, groups: Array, blocks: Array) -> Array:
        n_blocks = len(self.plan.blocks)
        return narrow(groups.astype(np.int32, copy=False) * n_blocks + blocks if len(self.plan.groups) > 1 else blocks)

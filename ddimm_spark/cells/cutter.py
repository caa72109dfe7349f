"""A batch of responses becomes one packed piece for each cell that it touches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.cells.condensing import condensed
from ddimm_spark.cells.pieces import CARRIED, FURTHER, REPLICATE, Piece, Variables
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.plan.placement import rows_continuing
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.dropping import COUNT, KEPT, Dropped
from ddimm_spark.responses.frame import Frame, Labels, Values, as_array, factorise, n_rows, narrow, select
from ddimm_spark.responses.hashing import keys
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split

NEVER_VARIES = "the outcome never varies in its block"
_HEAD_RESPONSES = 1 << 14  # that are read at a time, to find the end of one subject

T = TypeVar("T")


class Read(NamedTuple):
    """What one task reads in one go: a split, or some of its positions, and the cells that it may reach.

    Its "head" is the leading rows of the `continued` subject, who began in another split. The "rest" is all the others.
    """

    split: Split
    positions: list[int] | None
    groups: list[int]
    blocks: list[int]
    portion: Literal["all", "head", "rest", "first batch"] = "all"
    continued: Any = None
    batch: int | None = None  # the most responses at a time

    def head_for(self, groups: list[int], subject: Any) -> Read:
        """The read by which the task that has the start of this subject gets the remainder."""
        return self._replace(groups=groups, portion="head", continued=subject, batch=_HEAD_RESPONSES)

    def without_head(self, subject: Any) -> Read:
        return self._replace(portion="rest", continued=subject)

    def wanted(self, batches: Iterable[T], subjects: Callable[[T], Values]) -> Iterator[tuple[T, slice]]:
        """Give each batch that has some rows of the portion, with those rows."""
        is_in_head = self.continued is not None
        for batch in batches:
            n_rows = len(subjects(batch))
            n_head = rows_continuing(subjects(batch), self.continued) if is_in_head else 0
            is_in_head = is_in_head and n_head == n_rows
            rows = slice(0, n_head) if self.portion == "head" else slice(n_head, n_rows)
            if rows.start < rows.stop:
                yield batch, rows
            if self.portion == "first batch" or (self.portion == "head" and not is_in_head):
                return

    def cells(self, n_blocks: int) -> list[int]:
        return [group * n_blocks + block for group in self.groups for block in self.blocks]


@dataclass(frozen=True)
class Cutter:
    """Cuts responses into pieces. With `raw`, they keep every response and its time, whatever the model needs."""

    reader: Reader
    plan: Plan
    model: Model
    raw: bool = False
    carried: tuple[str, ...] = ()  # variables that a later question wants beside each row

    def __call__(self, read: Read) -> Iterator[tuple[int, Piece | Dropped]]:
        """Pieces by cell number, which is group * J + block. What a group loses travels with one of its cells."""
        plan = self.plan
        frames = self.reader.frames(
            read.split, self.reader.variables, read.positions, len(plan.recipe.names), read.batch
        )
        for whole, rows in read.wanted(frames, itemgetter(self.independent)):
            named = dropping.with_subjects(select(whole, rows), self.reader.subject, plan.encoding.outcome.variables)
            frame, dropped = self.complete(named, read)
            yield from dropped
            if n_rows(frame):
                yield from self._pieces(frame, read)

    @staticmethod
    def check_known(*codes: Array) -> None:
        if any(some.min() < 0 for some in codes):
            raise InputError("The data changed while they were being read. Run again once they are stable.")

    @property
    def independent(self) -> str:
        """The variable that names the subjects, or their clusters."""
        return self.plan.cluster or self.reader.subject

    @property
    def variables(self) -> list[str]:
        return [name for name in self.reader.variables if name not in (self.reader.subject, *self.reader.optional)]

    @property
    def reasons(self) -> list[str]:
        """The reasons for dropping a response, in the order in which they are blamed."""
        lacking = map(self.reader.reason_for_lacking, self.variables)
        return [*lacking, "zero weight", NEVER_VARIES, *self.model.reasons_to_drop]

    @property
    def keeps_order(self) -> bool:
        """Whether each subject's responses must be in order of time."""
        needs = self.model.needs()
        return needs.order or needs.histories or not needs.linear or self.raw

    @property
    def may_be_steady(self) -> list[str]:
        """The variables that are held once a subject, if they change in none."""
        replicates = [REPLICATE + factor.name for factor in self.plan.encoding.replicates]
        return [*self.plan.recipe.names, *replicates, *(["cluster"] if self.plan.cluster else [])]

    @property
    def condenses(self) -> bool:
        needs = self.model.needs()
        clock = self.plan.clock
        if self.raw or self.plan.curves or self.plan.survey or self.plan.encoding.all_weights:
            return False
        return needs.condenses and (not needs.order or (clock is not None and clock.on_grid and not clock.zone))

    def complete(self, frame: Frame, read: Read) -> tuple[Frame, list[tuple[int, Dropped]]]:
        """The responses that are kept, and what each group loses, with the number of one of its cells."""
        reasons = dropping.first_missing(frame, self.variables)
        encoding = self.plan.encoding
        if encoding.all_weights:
            reasons = np.full(n_rows(frame), KEPT, dtype=np.int16) if reasons is None else reasons
            kept = np.flatnonzero(reasons == KEPT)
            factors = (*encoding.all_weights, *encoding.replicates)
            weights = select({name: frame[name] for factor in factors for name in factor.variables}, kept)
            reasons[kept[~encoding.has_weight(weights)]] = len(self.variables)
        if reasons is None:
            return frame, []
        naming = {name: frame[name] for name in (self.reader.subject, self.plan.groups.variable) if name}
        gone = select(naming, np.flatnonzero(reasons != KEPT))
        groups = self.groups_of(gone, self.reader.subjects(gone), read)
        groups = np.where(groups < 0, read.groups[0], groups)
        counts = frame.get(COUNT)
        assert not isinstance(counts, Labels)
        dropped = dropping.account(self.reader.subjects(frame), reasons, groups, counts)
        by_cell = [(group * len(self.plan.blocks) + read.blocks[0], lost) for group, lost in dropped.items()]
        return select(frame, reasons == KEPT), by_cell

    def encode_design(self, frame: Frame) -> Variables:
        """The design's variables, and any offset, weights, cluster and unit of a survey."""
        return self.plan.recipe.variables(frame, n_rows(frame)) | self.encode_beside_design(frame)

    def encode_beside_design(self, frame: Frame) -> Variables:
        encoding = self.plan.encoding
        responses = {}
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

    def encode(self, frame: Frame) -> Variables:
        plan, encoding = self.plan, self.plan.encoding
        responses = {"outcome": encoding.y(frame, self.model.outcome_family())} | self.encode_design(frame)
        if plan.clock is not None and (self.keeps_order or plan.curves):
            responses |= plan.clock.for_cells(frame)
        further = [name for part in self.model.further_formulas() for name in encoding.designs[part].variables]
        return responses | self.as_they_are(frame, further)

    def as_they_are(self, frame: Frame, names: Iterable[str]) -> Variables:
        """Give the variables that a cell has with no encoding: these, and any that it is to carry along."""
        variables = {FURTHER + name: as_array(frame[name]) for name in names if name in frame}
        return variables | {FURTHER + CARRIED + name: as_array(frame[name]) for name in self.carried}

    def _pieces(self, frame: Frame, read: Read) -> Iterator[tuple[int, Piece]]:
        """Deal a frame to its cells. A series begins wherever the subject, block, cluster or group changes."""
        plan = self.plan
        subjects = self.reader.subjects(frame)
        blocks = plan.blocks.codes(frame, plan.clock, len(subjects))
        naming_groups: Frame = {name: frame[name] for name in (plan.groups.column, plan.cluster) if name}
        starts = np.flatnonzero(breaks([subjects.codes, blocks, *(factorise(v).codes for v in naming_groups.values())]))
        is_scattered = 2 * len(starts) > len(subjects) and len(starts) - 1 > len(subjects.values)
        if is_scattered:  # such rows are neighbours by chance, and are better sorted singly
            starts = np.arange(len(subjects) + 1)
        subjects, blocks = subjects[starts[:-1]], blocks[starts[:-1]]
        groups = self.groups_of(select(naming_groups, starts[:-1]), subjects, read)
        self.check_known(groups, blocks)
        piece = Piece.of(subjects, starts, self.encode(frame), self.may_be_steady)
        if self.condenses and not plan.recipe.codes.keys() & piece.by_response.keys():
            piece = condensed(piece)
        return piece.dealt(self.cell_numbers(groups, blocks))

    def groups_of(self, frame: Frame, subjects: Labels, read: Read) -> Array:
        if self.plan.groups.by_file:
            return np.full(len(subjects), read.groups[0], dtype=np.int32)
        return self.plan.groups.codes(frame, subjects)

    def cell_numbers(self, groups: Array, blocks: Array) -> Array:
        n_blocks = len(self.plan.blocks)
        return narrow(groups.astype(np.int32, copy=False) * n_blocks + blocks if len(self.plan.groups) > 1 else blocks)

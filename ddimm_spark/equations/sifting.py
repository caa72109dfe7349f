"""A cell on its way to being kept, from which a model leaves out the rows that it has no use for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell


class Loss(NamedTuple):
    reason: str
    n_responses: int
    ids: Array  # of the subjects who have nothing left


@dataclass(frozen=True)
class Sifted:
    cell: Cell  # it may be left with no subject
    ids: Array  # of its subjects
    places: Array  # that they had at first
    losses: tuple[Loss, ...] = ()

    def id_at(self, marks: Array) -> object:
        """Name the subject of the first marked row, for a message."""
        return self.ids[np.searchsorted(self.cell.starts, np.argmax(marks), side="right") - 1]

    def without(self, marks: Array, reason: str, n_responses: int | None = None) -> Sifted:
        """Leave out the marked rows. They count as the responses that they stand for, unless a number is given."""
        if not marks.any():
            return self
        cell = self.cell
        sizes = np.add.reduceat(~marks, cell.starts[:-1], dtype=np.int64)
        kept = np.flatnonzero(sizes)
        lost = int(cell.each_count[marks].sum()) if n_responses is None else n_responses
        return Sifted(
            cell=cell.subset(np.append(0, np.cumsum(sizes[kept])), np.flatnonzero(~marks), kept),
            ids=self.ids[kept],
            places=self.places[kept],
            losses=(*self.losses, Loss(reason, lost, self.ids[sizes == 0])),
        )

    def without_subjects(self, marks: Array, reason: str) -> Sifted:
        return self.without(np.repeat(marks, self.cell.sizes), reason) if marks.any() else self

    def with_cell(self, cell: Cell) -> Sifted:
        """Replace the cell by another of the same subjects."""
        return replace(self, cell=cell)

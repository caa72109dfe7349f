"""A group's cells side by side, with their scores joined on the subject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array, union
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.summaries.summary import Deletions, Scores


class Group:
    """`rows` gives each cell's subjects their places among the group's."""

    def __init__(self, index: int, cells: Sequence[Scores], n_blocks: int) -> None:
        self.index, self.n_blocks = index, n_blocks
        self.cells = sorted(cells, key=lambda cell: cell.summary.key)
        self.subjects = union([cell.subjects for cell in cells]) if len(cells) > 1 else cells[0].subjects
        self.rows = [self._places(cell.subjects) for cell in self.cells]
        self.p = len(cells[0].summary.b)

    def _places(self, subjects: Array) -> Array:
        everyone = len(subjects) == len(self.subjects)
        return np.arange(len(subjects)) if everyone else np.searchsorted(self.subjects, subjects)

    def among(self, rows: Array) -> Array | slice:
        """One cell's `rows` as an index. A slice spares a copy, where the cell has everyone."""
        return slice(None) if len(rows) == len(self.subjects) else rows

    @property
    def _is_one_cell(self) -> bool:
        return self.n_blocks == len(self.cells) == 1

    def units(self) -> Array:
        """The subjects' units in a survey."""
        units = np.full(len(self.subjects), -1)
        for cell, rows in zip(self.cells, self.rows, strict=True):
            if len(moved := rows[(units[rows] >= 0) & (units[rows] != cell.units)]):
                raise in_two_units(self.subjects[moved[0]])
            units[rows] = cell.units
        return units

    def scores(self, added: bool) -> Array:
        """A row a moment and a column a subject. `added` sums the blocks instead of stacking them. It may be a view."""
        if self._is_one_cell:
            return self.cells[0].u.T
        u = np.zeros((1 if added else self.n_blocks, self.p, len(self.subjects)))
        for cell, rows in zip(self.cells, self.rows, strict=True):
            u[0 if added else cell.summary.block][:, self.among(rows)] += cell.u.T
        return u.reshape(-1, len(self.subjects))

    def linear(self, added: bool) -> Array:
        """The rows of [A, b]."""
        stacked = np.zeros((self.n_blocks, self.p, self.p + 1))
        for cell in self.cells:
            stacked[cell.summary.block] += np.column_stack([cell.summary.A, cell.summary.b])
        return stacked.sum(axis=0) if added else stacked.reshape(-1, self.p + 1)

    def moments(self, added: bool) -> tuple[Moments, Array]:
        """With the sum of the scores, which is zero for cells at their own roots."""
        u, linear = self.scores(added), self.linear(added)
        variance = self.cells[0].summary.V if self._is_one_cell else u @ u.T
        return Moments(linear[:, :-1], linear[:, -1], variance), u.sum(axis=1)

    def deletions(self) -> Iterator[tuple[int, Array, Array]]:
        """For each cell: its block, its prominent subjects' places in the group, and their rows for theta."""
        for cell, rows in zip(self.cells, self.rows, strict=True):
            yield cell.summary.block, rows[cell.deletions.rows], cell.deletions.matrices[:, : self.p]

    def alone(self) -> Group:
        """The same with each block at its own root."""
        return self._with([cell.alone or cell for cell in self.cells])

    def with_deletions_of(self, kept: Array) -> Group:
        """`kept` marks subjects."""
        cells = []
        for cell, rows in zip(self.cells, self.rows, strict=True):
            keep = kept[rows[cell.deletions.rows]]
            cells.append(replace(cell, deletions=Deletions(cell.deletions.rows[keep], cell.deletions.matrices[keep])))
        return self._with(cells)

    def moved_to(self, theta: Array, to_working: Array) -> Group:
        """With each subject's scores moved along its own line. Those with none at hand share the cell's equally."""
        cells = []
        for cell in self.cells:
            step, (rows, matrices) = theta - cell.summary.theta, cell.deletions
            own = matrices[:, : self.p, : self.p] @ (to_working @ step)
            u = cell.u - (cell.summary.A @ step - own.sum(axis=0)) / max(len(cell.u) - len(rows), 1)
            u[rows] = cell.u[rows] - own
            cells.append(replace(cell, u=u))
        return self._with(cells)

    def _with(self, cells: list[Scores]) -> Group:
        changed = copy(self)
        changed.cells = cells
        return changed


def in_two_units(subject: object) -> InputError:
    return InputError(
        f"Subject {subject} is in two strata or PSUs. If ids restart in each, name those columns too, as in "
        "--subject stratum,psu,id."
    )

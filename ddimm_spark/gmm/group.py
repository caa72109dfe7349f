"""A group's cells side by side, with their scores joined on the subject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array, union
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.clusters import Members
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.summary import Scores


class Group:
    """`rows` gives each cell's subjects their places among the group's."""

    def __init__(self, index: int, cells: Sequence[Scores], n_blocks: int) -> None:
        self.index, self.n_blocks = index, n_blocks
        self.cells = sorted(cells, key=lambda cell: cell.summary.key)
        self.subjects = union([cell.subjects for cell in cells]) if len(cells) > 1 else cells[0].subjects
        self.rows = [self._places(cell.subjects) for cell in self.cells]
        self.p = len(cells[0].summary.b)

    @property
    def source(self) -> tuple[int, int]:
        """It tells this group from all others, also where the parts of one are kept apart."""
        return self.index, self.cells[0].summary.part

    def _places(self, subjects: Array) -> Array:
        everyone = len(subjects) == len(self.subjects)
        return np.arange(len(subjects)) if everyone else np.searchsorted(self.subjects, subjects)

    @property
    def _is_one_cell(self) -> bool:
        return self.n_blocks == len(self.cells) == 1

    @cached_property
    def subject_ids(self) -> Array:
        """Where `subjects` are clusters, those of their members."""
        members = [cell.members for cell in self.cells if cell.members is not None]
        return Members.joined(members).subjects if members else self.subjects

    def units(self) -> Array | None:
        """The subjects' units, in a survey."""
        if self.cells[0].units is None:
            return None
        units = np.full(len(self.subjects), -1)
        for cell, rows in zip(self.cells, self.rows, strict=True):
            if len(moved := rows[(units[rows] >= 0) & (units[rows] != cell.units)]):
                raise in_two_units(self.subjects[moved[0]])
            units[rows] = cell.units
        return units

    def _first_moment(self, cell: Scores, added: bool) -> int:
        return 0 if added else cell.summary.block * self.p

    def _n_moments(self, added: bool) -> int:
        return self.p if added else self.n_blocks * self.p

    def scores(self, added: bool) -> SplitMatrix:
        """A row a subject and a column a moment. `added` sums the blocks instead of stacking them."""
        parts = [
            (cell.u, rows, self._first_moment(cell, added)) for cell, rows in zip(self.cells, self.rows, strict=True)
        ]
        return SplitMatrix.assembled((len(self.subjects), self._n_moments(added)), parts)

    def linear(self, added: bool) -> Array:
        """The rows of [A, b]."""
        stacked = np.zeros((self.n_blocks, self.p, self.p + 1))
        for cell in self.cells:
            stacked[cell.summary.block] += np.column_stack([cell.summary.A, cell.summary.b])
        return stacked.sum(axis=0) if added else stacked.reshape(-1, self.p + 1)

    def moments(self, added: bool) -> tuple[Moments, Array]:
        """With the sum of the scores, which is zero for cells at their own roots."""
        u, linear = self.scores(added), self.linear(added)
        variance = self.cells[0].summary.V if self._is_one_cell else u.gram()
        return Moments(linear[:, :-1], linear[:, -1], variance), u.total()

    def deletions_by_cell(self, added: bool) -> Iterator[tuple[int, Deletions]]:
        """With each cell's block. They are those for theta, with the subjects and the moments of `scores`."""
        for cell, rows in zip(self.cells, self.rows, strict=True):
            if len(own := cell.deletions):
                left = own.left if own.left.shape[1] == self.p else own.left[:, : self.p]
                entries = left.data, left.indices + self._first_moment(cell, added), left.indptr
                left = csr_array(entries, shape=(len(own), self._n_moments(added)))
                yield cell.summary.block, Deletions(rows[own.subjects], left, own.right)

    def deletions(self, added: bool) -> Deletions:
        found = [deletions for _, deletions in self.deletions_by_cell(added)]
        return Deletions.joined(found) if found else Deletions.none(self._n_moments(added), self.p + 1)

    def alone(self) -> Group:
        """The same with each block at its own root."""
        return self._with([cell.alone or cell for cell in self.cells])

    def with_deletions_of(self, kept: Array) -> Group:
        """`kept` marks subjects."""
        pairs = zip(self.cells, self.rows, strict=True)
        return self._with(
            [replace(c, deletions=c.deletions.rows(kept[rows[c.deletions.subjects]])) for c, rows in pairs]
        )

    def moved_to(self, theta: Array, to_working: Array) -> tuple[SplitMatrix, Array, Array]:
        """The added scores, each moved along its own line. Those with no Aᵢ at hand share their cell's move equally.

        That would fill in every zero, so it is left to be taken off: a column marks them, and a row has their share.
        """
        n, parts = len(self.subjects), []
        marks, shares = np.zeros((n, len(self.cells))), np.zeros((len(self.cells), self.p))
        for at, (cell, rows) in enumerate(zip(self.cells, self.rows, strict=True)):
            step, others = theta - cell.summary.theta, np.bincount(cell.deletions.subjects, minlength=len(rows)) == 0
            parts.append((cell.u, rows, 0))
            marks[rows, at], shares[at] = others, cell.summary.A @ step
            if len(cell.deletions):
                own = cell.deletions.times(np.append(-to_working @ step, 0), len(rows))[:, : self.p]
                parts.append((SplitMatrix(np.zeros((len(rows), 0)), np.zeros(0, dtype=int), self.p, own), rows, 0))
                shares[at] += own.sum(axis=0)
        return SplitMatrix.assembled((n, self.p), parts), marks, shares / np.maximum(marks.sum(axis=0), 1)[:, None]

    def _with(self, cells: list[Scores]) -> Group:
        changed = copy(self)
        changed.cells = cells
        return changed


def in_two_units(subject: object) -> InputError:
    return InputError(
        f"Subject {subject} is in two strata or PSUs. If ids restart in each, name those columns too, as in "
        "--subject stratum,psu,id."
    )

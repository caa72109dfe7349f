"""A group's cells side by side, with their scores joined on the subject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array, union
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.summary import Members, Scores


class Group:
    """A group's cells, joined on the subject. `rows` gives each cell's subjects their places among the group's."""

    def __init__(self, index: int, cells: Sequence[Scores], n_blocks: int) -> None:
        self.index, self.n_blocks = index, n_blocks
        self.cells = sorted(cells, key=lambda cell: cell.summary.key)
        self.subjects = union([cell.subjects for cell in cells]) if len(cells) > 1 else cells[0].subjects
        self.rows = [self._places(cell.subjects) for cell in self.cells]
        self.p = len(cells[0].summary.b)
        self._deletions: dict[bool, Deletions] = {}

    @property
    def source(self) -> tuple[int, int]:
        """A key that tells this group from all others, also where the parts of one are kept apart."""
        return self.index, self.cells[0].summary.part

    def _places(self, subjects: Array) -> Array:
        everyone = len(subjects) == len(self.subjects)
        return np.arange(len(subjects)) if everyone else np.searchsorted(self.subjects, subjects)

    @property
    def _is_one_cell(self) -> bool:
        return self.n_blocks == len(self.cells) == 1

    @cached_property
    def subject_ids(self) -> Array:
        """The subjects' ids, also where `subjects` are the keys of their clusters."""
        members = [cell.members for cell in self.cells if cell.members is not None]
        return Members.joined(members).subjects if members else self.subjects

    def named(self, places: Array) -> list[str]:
        """Give the ids of the subjects at these places. A cluster goes by its first subject."""
        members = [cell.members for cell in self.cells if cell.members is not None]
        if not members or not len(places):
            return [str(subject) for subject in self.subjects[places]]
        subjects, clusters = Members.joined(members)
        keys, firsts = np.unique(clusters, return_index=True)
        return [str(subject) for subject in subjects[firsts[np.searchsorted(keys, self.subjects[places])]]]

    def units(self) -> Array | None:
        """Give the units in which the subjects were sampled, if there are any."""
        if self.cells[0].units is None:
            return None
        units = np.full(len(self.subjects), -1)
        for cell, rows in zip(self.cells, self.rows, strict=True):
            if len(moved := rows[(units[rows] >= 0) & (units[rows] != cell.units)]):
                raise in_two_units(self.subjects[moved[0]])
            units[rows] = cell.units
        return units

    def with_events(self) -> Array:
        """Count the subjects with an event in some block, and those with a non-event."""
        marks = np.zeros((len(self.subjects), 2), dtype=bool)
        for cell, rows in zip(self.cells, self.rows, strict=True):
            marks[rows] |= cell.has_events
        return np.count_nonzero(marks, axis=0)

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
        """Give A, b and V, and the sum of the scores, which is zero for cells at their own roots."""
        u = self.scores(added)
        linear = self.linear(added)
        return Moments(linear[:, :-1], linear[:, -1], self.products(u)), u.total()

    def products(self, scores: SplitMatrix) -> Array:
        """Give Σ uu' of the group's own `scores`. A single cell has that in its summary."""
        return self.cells[0].summary.V if self._is_one_cell else scores.gram()

    def deletions_by_cell(self, added: bool) -> Iterator[tuple[int, Deletions]]:
        """Give each cell's block, and its Aᵢ for theta with the subjects and the moments of `scores`."""
        for cell, rows in zip(self.cells, self.rows, strict=True):
            if len(own := cell.deletions):
                left = own.left.leading(self.p).shifted(self._first_moment(cell, added), self._n_moments(added))
                yield cell.summary.block, Deletions(rows[own.subjects], left, own.right, own.kinds)

    def deletions(self, added: bool) -> Deletions:
        """Give all the cells' Aᵢ together. Several estimators and tests ask for them, so they are joined once."""
        if added not in self._deletions:
            parts = [deletions for _, deletions in self.deletions_by_cell(added)]
            self._deletions[added] = Deletions.joined(parts or [Deletions.none(self._n_moments(added), self.p + 1)])
        return self._deletions[added]

    def alone(self) -> Group:
        """Give the group with each block at its own root."""
        return self._with([cell.alone or cell for cell in self.cells])

    def with_deletions_of(self, kept: Array) -> Group:
        """Keep the Aᵢ of the subjects that are marked, without the rows for their events."""
        cells = []
        for cell, rows in zip(self.cells, self.rows, strict=True):
            chosen = kept[rows[cell.deletions.subjects]] & (cell.deletions.kinds == OWN)
            cells.append(replace(cell, deletions=cell.deletions.rows(chosen)))
        return self._with(cells)

    def moved_to(self, theta: Array, to_working: Array) -> tuple[SplitMatrix, Array, Array]:
        """The added scores at theta are U − M S, held as U, M and S so that U stays sparse.

        A subject whose Aᵢ is at hand moves along its own line, in U. The others share the rest of their cell's move
        equally: a column of M marks them, and a row of S has their share.
        """
        n = len(self.subjects)
        parts = []
        marks = np.zeros((n, len(self.cells)))
        shares = np.zeros((len(self.cells), self.p))
        for at, (cell, rows) in enumerate(zip(self.cells, self.rows, strict=True)):
            step = theta - cell.summary.theta
            parts.append((cell.u, rows, 0))
            marks[rows, at] = np.bincount(cell.deletions.subjects, minlength=len(rows)) == 0
            shares[at] = cell.summary.A @ step
            if len(cell.deletions):
                own = cell.deletions.times(np.append(-to_working @ step, 0), len(rows)).leading(self.p)
                parts.append((own, rows, 0))
                shares[at] += own.total()
        return SplitMatrix.assembled((n, self.p), parts), marks, shares / np.maximum(marks.sum(axis=0), 1)[:, None]

    def _with(self, cells: list[Scores]) -> Group:
        changed = copy(self)
        changed.cells = cells
        changed._deletions = {}
        return changed


def in_two_units(subject: object) -> InputError:
    return InputError(
        f"Subject {subject} is in two strata or PSUs. If ids restart in each, name those columns too, as in "
        "--subject stratum,psu,id."
    )

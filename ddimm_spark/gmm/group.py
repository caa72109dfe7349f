"""A group's cells side by side, with their scores joined on the subject."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ddimm_spark.gmm.moments import Moments
from ddimm_spark.gmm.summary import Scores
from ddimm_spark.models.cell import Array


def union(parts: Sequence[Array]) -> Array:
    """The distinct values, sorted. np.unique would hash them, which is slower."""
    ordered = np.sort(np.concatenate(parts))
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


class Group:
    def __init__(self, index: int, cells: Sequence[Scores], n_blocks: int) -> None:
        self.index, self.n_blocks = index, n_blocks
        self.cells = sorted(cells, key=lambda cell: cell.summary.key)
        self.subjects = union([cell.subjects for cell in cells])
        self.rows = [np.searchsorted(self.subjects, cell.subjects) for cell in self.cells]
        self.p = len(cells[0].summary.b)

    def scores(self, added: bool) -> Array:
        """A row a moment and a column a subject. `added` sums the blocks instead of stacking them."""
        u = np.zeros((1 if added else self.n_blocks, self.p, len(self.subjects)))
        for cell, rows in zip(self.cells, self.rows, strict=True):
            u[0 if added else cell.summary.block][:, rows] += cell.u.T
        return u.reshape(-1, len(self.subjects))

    @cached_property
    def _linear(self) -> Array:
        stacked = np.zeros((self.n_blocks, self.p, self.p + 1))
        for cell in self.cells:
            stacked[cell.summary.block] += np.column_stack([cell.summary.A, cell.summary.b])
        return stacked

    def linear(self, added: bool) -> Array:
        """The rows of [A, b]."""
        return self._linear.sum(axis=0) if added else self._linear.reshape(-1, self.p + 1)

    def moments(self, added: bool) -> Moments:
        u, linear = self.scores(added), self.linear(added)
        return Moments(linear[:, :-1], linear[:, -1], u @ u.T)

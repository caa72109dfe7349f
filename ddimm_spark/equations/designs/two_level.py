"""A design whose subject-level columns, such as age, sex and site, are held once a subject.

With z for those and x for the others, and each subject's W = Σ w and S = Σ w x,

    X' diag(w) X = [Σ w x x', Σ S z'; Σ z S', Σ W z z']

so a response costs only as much as the columns that change within a subject.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array, products_of
from ddimm_spark.equations.designs.base import Design

_SHORT_SUBJECT = 24  # responses; below this, a sparse product adds them up faster than reduceat
_PROBED = 64  # responses, which show cheaply that most columns vary


class Levels(NamedTuple):
    is_constant: Array  # marks the columns that no subject varies in
    constants: Array  # their values, with a column a subject

    @classmethod
    def of(cls, columns: Sequence[Array], starts: Array) -> Levels:
        continues = np.ones(starts[-1], dtype=bool)
        continues[starts[:-1]] = False

        def varies(column: Array) -> bool:
            return bool(((column[1:] != column[:-1]) & continues[1 : len(column)]).any())

        marks = [not (varies(column[:_PROBED]) or varies(column)) for column in columns]
        constants = [column.take(starts[:-1]) for column, marked in zip(columns, marks, strict=True) if marked]
        return cls(np.array(marks), np.array(constants).reshape(len(constants), len(starts) - 1))


class TwoLevel(Design):
    def __init__(self, columns: Sequence[Array], starts: Array, levels: Levels) -> None:
        self.starts, self.sizes = starts, np.diff(starts)
        self.of_x, self.of_z = np.flatnonzero(~levels.is_constant), np.flatnonzero(levels.is_constant)
        self.x = np.array(list(compress(columns, ~levels.is_constant)), dtype=float).reshape(-1, starts[-1])
        self.z = levels.constants.astype(float, copy=False)
        self.width, self.short = len(columns), starts[-1] < _SHORT_SUBJECT * len(self.sizes)

    def times(self, beta: Array) -> Array:
        eta = beta[self.of_x] @ self.x
        eta += np.repeat(beta[self.of_z] @ self.z, self.sizes)
        return eta

    def by_subject(self, values: Array) -> Array:
        found, (of_x, totals) = np.empty((self.width, len(self.sizes))), self._sums(values)
        found[self.of_x], found[self.of_z] = of_x, self.z * totals
        return found.T

    def total(self, values: Array) -> Array:
        found = np.empty(self.width)
        found[self.of_x] = np.dot(self.x, values)
        found[self.of_z] = np.dot(self.z, np.add.reduceat(values, self.starts[:-1]))
        return found

    def gram(self, weights: Array) -> Array:
        weighted = self.x * weights
        sums, totals = self._sums(weights, weighted)
        return self._matrix(products_of(weighted, self.x), sums, sums, totals)

    def lagged(self, weights: Array) -> Array:
        later, earlier = np.append(0, weights), np.append(weights, 0)
        weighted = self.x * later
        sums, totals = self._sums(later, weighted)
        return self._matrix(weighted[:, 1:] @ self.x[:, :-1].T, sums, self._sums(earlier)[0], totals)

    def _matrix(self, of_x: Array, left_sums: Array, right_sums: Array, totals: Array) -> Array:
        left = np.vstack([products_of(left_sums, self.z), products_of(self.z * totals, self.z)])
        top = np.vstack([of_x, left[: len(of_x)].T if right_sums is left_sums else products_of(self.z, right_sums)])
        places = np.argsort(np.append(self.of_x, self.of_z))
        return np.hstack([top, left])[places][:, places]

    def _sums(self, weights: Array, weighted: Array | None = None) -> tuple[Array, Array]:
        """Each subject's S, as a column, and W. `weighted` is x times the weights, if that is at hand."""
        if self.short:
            self._membership.data = weights
            sums = (self._membership @ self._by_response).T
            return sums[:-1], sums[-1]
        weighted = self.x * weights if weighted is None else weighted
        return np.add.reduceat(weighted, self.starts[:-1], axis=1), np.add.reduceat(weights, self.starts[:-1])

    @cached_property
    def _membership(self) -> scipy.sparse.csr_array:
        """Subjects by responses."""
        n = self.starts[-1]
        places = np.arange(n, dtype=np.int32), self.starts.astype(np.int32)
        return scipy.sparse.csr_array((np.empty(n), *places), shape=(len(self.sizes), n))

    @cached_property
    def _by_response(self) -> Array:
        """[x, 1], with a row a response."""
        rows = np.empty((self.starts[-1], len(self.x) + 1))
        rows[:, :-1], rows[:, -1] = self.x.T, 1
        return rows

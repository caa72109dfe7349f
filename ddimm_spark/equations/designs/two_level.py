"""A design whose subject-level columns, such as age, sex and site, are held once a subject.

With z for those and x for the others, and each subject's W = Σ w and S = Σ w x,

    X' diag(w) X = [Σ w x x', Σ S z'; Σ z S', Σ W z z']

so a response costs only as much as the columns that change within a subject.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np
import scipy

from ddimm_spark.arrays import Array, products_of
from ddimm_spark.equations.designs.base import Design
from ddimm_spark.equations.designs.columns import Column, is_once_each, stacked


class TwoLevel(Design):
    def __init__(self, columns: Sequence[Column], starts: Array) -> None:
        self.starts, self.sizes = starts, np.diff(starts)
        is_z = np.array([is_once_each(column, starts) for column in columns])
        self.of_x, self.of_z = np.flatnonzero(~is_z), np.flatnonzero(is_z)
        self.x = stacked(list(compress(columns, ~is_z)), starts[-1])
        self.z = stacked(list(compress(columns, is_z)), len(self.sizes))
        self.width = len(columns)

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
        sums, totals = self._sums(weights)
        return self._matrix(products_of(self.x * weights, self.x), sums, sums, totals)

    def lagged(self, weights: Array) -> Array:
        later, earlier = np.append(0, weights), np.append(weights, 0)
        sums, totals = self._sums(later)
        of_x = products_of(self.x[:, 1:] * weights, self.x[:, :-1])
        return self._matrix(of_x, sums, self._sums(earlier)[0], totals)

    def _matrix(self, of_x: Array, left_sums: Array, right_sums: Array, totals: Array) -> Array:
        left = np.vstack([products_of(left_sums, self.z), products_of(self.z * totals, self.z)])
        top = np.vstack([of_x, left[: len(of_x)].T if right_sums is left_sums else products_of(self.z, right_sums)])
        places = np.argsort(np.append(self.of_x, self.of_z))
        return np.hstack([top, left])[places][:, places]

    def _sums(self, weights: Array) -> tuple[Array, Array]:
        """Each subject's S, as a column, and W."""
        k, n, totals = len(self.x), len(self.sizes), np.add.reduceat(weights, self.starts[:-1])
        if self.sizes.min() == self.sizes.max():
            return np.vecdot(self.x.reshape(k, n, self.sizes[0]), weights.reshape(n, -1)), totals
        return (self._by_subject @ weights).reshape(k, n), totals

    @cached_property
    def _by_subject(self) -> scipy.sparse.csr_array:
        """x, with a row for each of its columns and each subject. Its product adds up faster than np.add.reduceat."""
        k, n = self.x.shape
        row_starts = np.append(self.starts[:-1] + n * np.arange(k)[:, None], k * n).astype(np.int32)
        places = np.tile(np.arange(n, dtype=np.int32), k)
        return scipy.sparse.csr_array((self.x.ravel(), places, row_starts), shape=(len(row_starts) - 1, n))

"""The design matrix X and its three products: Xθ, X'WX and each subject's X'r. No category is written out for them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel import calls
from ddimm_spark.equations.kernel.loading import library
from ddimm_spark.equations.parts import Part, Parts
from ddimm_spark.equations.split_matrix import SplitMatrix


class DesignMatrix(Parts):
    """The matrix X. Each product is the kernel's where that is compiled, and otherwise that of `rows`."""

    def times(self, theta: Array) -> Array:
        return calls.times(self.for_kernel, theta) if library() else self.rows() @ theta

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X."""
        if library():
            return calls.gram(self.for_kernel, weights)
        rows = self.rows()
        return rows.scaled(weights).cross(rows)

    def traces(self, weights: Array, matrix: Array) -> Array:
        """Each subject's Σ weight × x' M x, for a symmetric M."""
        if library():
            return calls.traces(self.for_kernel, weights, matrix)
        return np.add.reduceat(weights * self.rows().quadratic(matrix), self.starts[:-1])

    def subject_totals(self, values: Array | None) -> SplitMatrix:
        """Each subject's X' values. None stands for ones."""
        if library():
            return calls.subject_totals(self.for_kernel, values)
        return (self.rows() if values is None else self.rows().scaled(values)).sums(self.starts)

    def total(self, values: Array) -> Array:
        """Give X'v for these values."""
        return self.subject_totals(values).total()

    @cached_property
    def for_kernel(self) -> calls.CheckedDesign:
        return calls.CheckedDesign(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the addresses in `for_kernel` out of a pickle."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def rows(self) -> SplitMatrix:
        """X itself, with plain numbers as dense columns."""
        plain = [part for part in self.parts if part.codes is None and not part.is_curve]
        dense = np.empty((len(plain), self.n_rows))
        for row, part in zip(dense, plain, strict=True):
            np.multiply(1 if part.values is None else self.variable(part.values), part.weights, out=row)
        places = np.array([part.columns[0] for part in plain], dtype=int)
        if len(plain) == len(self.parts):
            return SplitMatrix(dense.T, places, self.n_columns)
        columns, values = map(np.hstack, zip(*self._sparse_entries(), strict=True))
        row_starts = np.arange(self.n_rows + 1) * columns.shape[1]
        sparse = csr_array((values.ravel(), columns.ravel(), row_starts), shape=(self.n_rows, self.n_columns))
        sparse.eliminate_zeros()
        sparse.sum_duplicates()
        return SplitMatrix(dense.T, places, self.n_columns, sparse)

    def _sparse_entries(self) -> Iterator[tuple[Array, Array]]:
        """For each category and curve, the columns and the values of its entries, with a row a response."""
        splines = None if self.splines is None or self.clock_time is None else self.splines.at(self.clock_time)
        for part in self.parts:
            if part.is_curve:
                assert splines is not None
                columns, values = self._entries(part)
                yield columns + splines.which, values * splines.values
            elif part.codes is not None:
                yield self._entries(part)

    def _entries(self, part: Part) -> tuple[Array, Array]:
        levels = np.zeros(self.n_rows, dtype=int) if part.codes is None else self.variable(part.codes)
        values = part.weights[levels] * (1 if part.values is None else self.variable(part.values))
        return part.columns[levels][:, None], values[:, None]

    def written_out(self, more: int = 0) -> Array:
        """Write out X', with `more` rows of zeros below it. This is only for some of a cell at a time."""
        rows = self.rows()
        whole = np.zeros((self.n_columns + more, self.n_rows))
        whole[rows.places] = rows.dense.T
        if rows.sparse is not None:
            entries = rows.sparse.tocoo()
            whole[entries.col, entries.row] = entries.data
        return whole

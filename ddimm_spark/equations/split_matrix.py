"""A tall matrix with a few dense columns, and others that are mostly zero: rows of X, or the subjects' scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel.sparse import cross_products, quadratic_forms


@dataclass(frozen=True)
class SplitMatrix:
    """`dense` has the columns at `places`. `sparse` is as wide as the whole and zero there, or None for all zeros."""

    dense: Array
    places: Array
    width: int
    sparse: csr_array | None = None

    @classmethod
    def of(cls, dense: Array) -> SplitMatrix:
        return cls(dense, np.arange(dense.shape[1]), dense.shape[1])

    @classmethod
    def added(cls, dense: Array, places: Array, sparse: csr_array) -> SplitMatrix:
        """The sum of two parts that may have columns in common."""
        if len(places) and np.bincount(sparse.indices, minlength=sparse.shape[1])[places].any():
            dense, sparse = dense + sparse[:, places].toarray(), sparse.copy()
            sparse.data[np.isin(sparse.indices, places)] = 0
            sparse.eliminate_zeros()
        return cls(dense, places, sparse.shape[1], sparse if sparse.nnz else None)

    @classmethod
    def assembled(cls, shape: tuple[int, int], parts: Sequence[tuple[SplitMatrix, Array, int]]) -> SplitMatrix:
        """The sum of some matrices, each put in the given rows, which rise, and from the given column on."""
        if len(parts) == 1 and parts[0][0].shape == shape:
            return parts[0][0]
        places = np.unique(np.concatenate([part.places + first for part, _, first in parts]))
        dense, entries = np.zeros((shape[0], len(places))), []
        for part, rows, first in parts:
            columns = np.searchsorted(places, part.places + first)
            dense[slice(None) if len(rows) == shape[0] else rows[:, None], columns] += part.dense
            if part.sparse is not None:
                found = part.sparse.tocoo()
                entries.append((found.data, rows[found.row], found.col + first))
        if not entries:
            return cls(dense, places, shape[1])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return cls.added(dense, places, csr_array((values, (rows, columns)), shape=shape))

    @classmethod
    def stacked(cls, parts: Sequence[SplitMatrix]) -> SplitMatrix:
        """One below another. They have the same dense columns."""
        if len(parts) == 1:
            return parts[0]
        dense, first = np.concatenate([part.dense for part in parts]), parts[0]
        if all(part.sparse is None for part in parts):
            return cls(dense, first.places, first.width)
        return cls(dense, first.places, first.width, vstack([part.rest for part in parts], format="csr"))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.width

    @property
    def rest(self) -> csr_array:
        return csr_array(self.shape) if self.sparse is None else self.sparse

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + (0 if self.sparse is None else self.sparse.data.nbytes + self.sparse.indices.nbytes)

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Array | slice) -> SplitMatrix:
        return SplitMatrix(
            self.dense[rows], self.places, self.width, None if self.sparse is None else self.sparse[rows]
        )

    def toarray(self) -> Array:
        whole = np.zeros(self.shape) if self.sparse is None else self.sparse.toarray()
        whole[:, self.places] = self.dense
        return whole

    def leading(self, count: int) -> SplitMatrix:
        """The first columns, which have all the sparse entries."""
        if count >= self.width:
            return self
        n_dense = int(np.searchsorted(self.places, count))
        sparse = self.sparse
        if sparse is not None:
            sparse = csr_array((sparse.data, sparse.indices, sparse.indptr), shape=(len(self), count))
        return SplitMatrix(self.dense[:, :n_dense], self.places[:n_dense], count, sparse)

    def beside(self, more: Array) -> SplitMatrix:
        """With further dense columns on the right."""
        width, sparse = self.width + more.shape[1], self.sparse
        if sparse is not None:
            sparse = csr_array((sparse.data, sparse.indices, sparse.indptr), shape=(len(self), width))
        places = np.append(self.places, np.arange(self.width, width))
        return SplitMatrix(np.hstack([self.dense, more]), places, width, sparse)

    def scaled(self, factors: Array) -> SplitMatrix:
        """Each row times its factor."""
        sparse = self.sparse
        if sparse is not None:
            values = sparse.data * np.repeat(factors, np.diff(sparse.indptr))
            sparse = csr_array((values, sparse.indices, sparse.indptr), shape=self.shape)
        return SplitMatrix(self.dense * factors[:, None], self.places, self.width, sparse)

    def __matmul__(self, right: Array) -> Array:
        product = np.dot(self.dense, right[self.places])
        if self.sparse is not None:
            product += self.sparse @ right
        return product

    def transformed(self, change: Array) -> SplitMatrix:
        """self @ change, which stays as sparse as the zeros in `change` allow."""
        is_dense = change[self.places].any(axis=0)
        places = np.flatnonzero(is_dense)
        dense = np.dot(self.dense, change[np.ix_(self.places, places)])
        if self.sparse is None:
            return SplitMatrix(dense, places, change.shape[1])
        of_sparse = change.copy()
        of_sparse[self.places] = 0
        if len(mixed := np.flatnonzero(of_sparse[:, places].any(axis=0))):
            dense[:, mixed] += self.sparse @ of_sparse[:, places[mixed]]
        return SplitMatrix(dense, places, change.shape[1], self.sparse @ csr_array(of_sparse * ~is_dense))

    def total(self, values: Array | None = None) -> Array:
        """self' values; by default each column's sum."""
        values = np.ones(len(self)) if values is None else values
        total = np.zeros((self.width, *values.shape[1:])) if self.sparse is None else self.sparse.T @ values
        total[self.places] = np.dot(self.dense.T, values)
        return total

    def gram(self) -> Array:
        """self' self."""
        product = np.zeros((self.width, self.width))
        if self.sparse is not None:
            product, with_dense = cross_products(self.sparse, self.dense)
            product[:, self.places], product[self.places] = with_dense, with_dense.T
        product[self.places[:, None], self.places] = np.dot(self.dense.T, self.dense)
        return product

    def cross(self, other: SplitMatrix) -> Array:
        """self' other."""
        product = np.zeros((self.width, other.width))
        if other.sparse is not None:
            product = (self.rest.T @ other.sparse).toarray()
            product[self.places] = (other.sparse.T @ self.dense).T
        product[:, other.places] = self.total(other.dense)
        return product

    def sums(self, starts: Array) -> SplitMatrix:
        """Of the rows from each start to the next."""
        dense = np.add.reduceat(self.dense, starts[:-1], axis=0)
        if self.sparse is None:
            return SplitMatrix(dense, self.places, self.width)
        adding = csr_array((np.ones(len(self)), np.arange(len(self)), starts))
        return SplitMatrix(dense, self.places, self.width, adding @ self.sparse)

    def added_into(self, places: Array, n_rows: int) -> SplitMatrix:
        """Each row is added into the row at its place."""
        adding = csr_array((np.ones(len(self)), (places, np.arange(len(self)))), shape=(n_rows, len(self)))
        sparse = None if self.sparse is None else adding @ self.sparse
        return SplitMatrix(adding @ self.dense, self.places, self.width, sparse)

    def squares(self) -> Array:
        """Each column's sum of them."""
        total = np.zeros(self.width)
        if self.sparse is not None:
            total += np.bincount(self.sparse.indices, self.sparse.data**2, self.width)
        total[self.places] = np.einsum("ij,ij->j", self.dense, self.dense)
        return total

    def count_beyond(self, limits: Array) -> Array:
        """How many of each column's entries exceed its limit in size."""
        counts, sparse = np.zeros(self.width, dtype=int), self.sparse
        if sparse is not None:
            counts = np.bincount(sparse.indices[np.abs(sparse.data) > limits[sparse.indices]], minlength=self.width)
        of_dense = limits[self.places]
        counts[self.places] = np.einsum("ij->j", (self.dense > of_dense) | (self.dense < -of_dense), dtype=int)
        return counts

    def beyond(self, limits: Array) -> csr_array:
        """Ones in place of those entries."""
        rest, (rows, columns) = self.rest.tocoo(), np.nonzero(np.abs(self.dense) > limits[self.places])
        large = np.abs(rest.data) > limits[rest.col]
        rows, columns = np.append(rows, rest.row[large]), np.append(self.places[columns], rest.col[large])
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=self.shape)

    def quadratic(self, matrix: Array) -> Array:
        """Each row's x' M x, for a symmetric M."""
        with_dense = matrix[:, self.places]
        found = np.einsum("ij,ij->i", np.dot(self.dense, with_dense[self.places]), self.dense)
        return found if self.sparse is None else found + quadratic_forms(self.sparse, self.dense, matrix, with_dense)

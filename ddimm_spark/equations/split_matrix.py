"""A tall matrix with a few dense columns, and others that are mostly zero: rows of X, or the subjects' scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.equations.kernel.sparse import cross_products, quadratic_forms

_VALUES_AT_ONCE = 1_000_000
_FULL = 8  # with one entry in so many, BLAS multiplies the zeros too and is still quicker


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
    def of_sparse(cls, sparse: csr_array) -> SplitMatrix:
        """Hold densely the columns that are mostly not zero."""
        places = np.flatnonzero(2 * np.bincount(sparse.indices, minlength=sparse.shape[1]) > sparse.shape[0])
        return cls.added(np.zeros((sparse.shape[0], len(places))), places, sparse)

    @classmethod
    def added(cls, dense: Array, places: Array, sparse: csr_array) -> SplitMatrix:
        """The sum of two parts that may have columns in common."""
        if len(places) and np.bincount(sparse.indices, minlength=sparse.shape[1])[places].any():
            dense = dense + sparse[:, places].toarray()
            sparse = sparse.copy()
            sparse.data[np.isin(sparse.indices, places)] = 0
            sparse.eliminate_zeros()
        return cls(dense, places, sparse.shape[1], sparse if sparse.nnz else None)

    @classmethod
    def assembled(cls, shape: tuple[int, int], parts: Sequence[tuple[SplitMatrix, Array, int]]) -> SplitMatrix:
        """The sum of some matrices, each put in the given rows, which rise, and from the given column on."""
        if len(parts) == 1 and parts[0][0].shape == shape:
            return parts[0][0]
        places = np.unique(np.concatenate([part.places + first for part, _, first in parts]))
        dense = np.zeros((shape[0], len(places)))
        entries = []
        for part, rows, first in parts:
            columns = np.searchsorted(places, part.places + first)
            dense[slice(None) if len(rows) == shape[0] else rows[:, None], columns] += part.dense
            if part.sparse is not None:
                own = part.sparse.tocoo()
                entries.append((own.data, rows[own.row], own.col + first))
        if not entries:
            return cls(dense, places, shape[1])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return cls.added(dense, places, csr_array((values, (rows, columns)), shape=shape))

    @classmethod
    def stacked(cls, parts: Sequence[SplitMatrix]) -> SplitMatrix:
        """Put some matrices one below another."""
        if len(parts) == 1:
            return parts[0]
        if len({tuple(part.places.tolist()) for part in parts}) > 1:
            places = np.unique(np.concatenate([part.places for part in parts]))
            parts = [part._with_dense(places) for part in parts]
        dense = np.concatenate([part.dense for part in parts])
        first = parts[0]
        if all(part.sparse is None for part in parts):
            return cls(dense, first.places, first.width)
        return cls(dense, first.places, first.width, vstack([part.rest for part in parts], format="csr"))

    def _with_dense(self, places: Array) -> SplitMatrix:
        """The same matrix, with these columns dense, which include its own."""
        dense = np.zeros((len(self), len(places)))
        dense[:, np.searchsorted(places, self.places)] = self.dense
        if self.sparse is None:
            return SplitMatrix(dense, places, self.width)
        return SplitMatrix.added(dense, places, self.sparse)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.width

    @property
    def rest(self) -> csr_array:
        return csr_array(self.shape) if self.sparse is None else self.sparse

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + (0 if self.sparse is None else self.sparse.data.nbytes + self.sparse.indices.nbytes)

    @property
    def _is_nearly_full(self) -> bool:
        return self.sparse is not None and _FULL * self.sparse.nnz > len(self) * self.width

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Array | slice) -> SplitMatrix:
        dense = self.dense[rows] if isinstance(rows, slice) or rows.dtype == bool else _taken(self.dense, rows)
        return SplitMatrix(dense, self.places, self.width, None if self.sparse is None else self.sparse[rows])

    def toarray(self) -> Array:
        whole = np.zeros(self.shape) if self.sparse is None else self.sparse.toarray()
        whole[:, self.places] = self.dense
        return whole

    def tocsr(self) -> csr_array:
        rows, columns = np.nonzero(self.dense)
        return self.rest + csr_array((self.dense[rows, columns], (rows, self.places[columns])), shape=self.shape)

    @property
    def row_sizes(self) -> Array:
        """How many values each row holds."""
        return np.full(len(self), len(self.places)) + (0 if self.sparse is None else np.diff(self.sparse.indptr))

    @property
    def has_entries(self) -> Array:
        """Marks the rows that are not all zero."""
        marks = np.asarray(self.dense.any(axis=1))
        if self.sparse is not None:
            marks[np.repeat(np.arange(len(self)), np.diff(self.sparse.indptr))[self.sparse.data != 0]] = True
        return marks

    def leading(self, count: int) -> SplitMatrix:
        """The first columns, with no copy of the dense ones."""
        if count >= self.width:
            return self
        n_dense = int(np.searchsorted(self.places, count))
        sparse = self.sparse
        if sparse is not None and sparse.indices.max(initial=0) < count:
            sparse = csr_array((sparse.data, sparse.indices, sparse.indptr), shape=(len(self), count))
        elif sparse is not None:
            sparse = sparse[:, :count]
        return SplitMatrix(self.dense[:, :n_dense], self.places[:n_dense], count, sparse)

    def columns(self, chosen: Array) -> SplitMatrix:
        """Keep these columns, in this order."""
        places = np.flatnonzero(np.isin(chosen, self.places))
        dense = self.dense[:, np.searchsorted(self.places, chosen[places])]
        return SplitMatrix(dense, places, len(chosen), None if self.sparse is None else self.sparse[:, chosen])

    def shifted(self, first: int, width: int) -> SplitMatrix:
        """The same columns, from the `first` on in a wider matrix."""
        sparse = self.sparse
        if sparse is not None:
            sparse = csr_array((sparse.data, sparse.indices + first, sparse.indptr), shape=(len(self), width))
        return SplitMatrix(self.dense, self.places + first, width, sparse)

    def beside(self, more: Array) -> SplitMatrix:
        """Add further dense columns on the right."""
        width = self.width + more.shape[1]
        sparse = self.sparse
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
            product += (self.sparse.toarray() if right.ndim == 2 and self._is_nearly_full else self.sparse) @ right
        return product

    def transformed(self, change: Array) -> SplitMatrix:
        """Give X C for the `change` C. It stays as sparse as the zeros in C allow."""
        width = change.shape[1]
        if np.count_nonzero(change) == min(change.shape) and (change.diagonal() == 1).all():
            return self.leading(width) if width <= self.width else self.shifted(0, width)
        of_dense = change[self.places]
        is_dense = of_dense.any(axis=0)
        places = np.flatnonzero(is_dense)
        dense = np.dot(self.dense, of_dense[:, places])
        if self.sparse is None:
            return SplitMatrix(dense, places, change.shape[1])
        of_sparse = change.copy()
        of_sparse[self.places] = 0
        if len(mixed := np.flatnonzero(of_sparse[:, places].any(axis=0))):
            dense[:, mixed] += self.sparse @ of_sparse[:, places[mixed]]
        return SplitMatrix(dense, places, change.shape[1], self.sparse @ csr_array(of_sparse * ~is_dense))

    def total(self, values: Array | None = None) -> Array:
        """Give X'v for these values, or by default each column's sum."""
        values = np.ones(len(self)) if values is None else values
        total = np.zeros((self.width, *values.shape[1:])) if self.sparse is None else self.sparse.T @ values
        total[self.places] = np.dot(self.dense.T, values)
        return total

    def gram(self) -> Array:
        """Give X'X."""
        if self._is_nearly_full:
            whole = self.toarray()
            return whole.T @ whole
        product = np.zeros((self.width, self.width))
        if self.sparse is not None:
            product, with_dense = cross_products(self.sparse, self.dense)
            product[:, self.places], product[self.places] = with_dense, with_dense.T
        product[self.places[:, None], self.places] = np.dot(self.dense.T, self.dense)
        return product

    def cross(self, other: SplitMatrix) -> Array:
        """Give X'Y, where Y is the other matrix."""
        product = np.zeros((self.width, other.width))
        if other.sparse is not None:
            product = (self.rest.T @ other.sparse).toarray()
            product[self.places] = (other.sparse.T @ self.dense).T
        product[:, other.places] = self.total(other.dense)
        return product

    def sums(self, starts: Array) -> SplitMatrix:
        """Add up the rows from each start to the next."""
        dense = np.add.reduceat(self.dense, starts[:-1], axis=0)
        if self.sparse is None:
            return SplitMatrix(dense, self.places, self.width)
        adding = csr_array((np.ones(len(self)), np.arange(len(self)), starts))
        return SplitMatrix(dense, self.places, self.width, adding @ self.sparse)

    def mixed(self, mixing: csr_array) -> SplitMatrix:
        """Give M X, where M is the `mixing`."""
        sparse = None if self.sparse is None else mixing @ self.sparse
        return SplitMatrix(mixing @ self.dense, self.places, self.width, sparse)

    def added_into(self, places: Array, n_rows: int, multiples: Array | None = None) -> SplitMatrix:
        """Add each row, or a multiple of it, into the row at its place."""
        multiples = np.ones(len(self)) if multiples is None else multiples
        return self.mixed(csr_array((multiples, (places, np.arange(len(self)))), shape=(n_rows, len(self))))

    def dots(self, vectors: Array, which: Array) -> Array:
        """Each row's product with one of the `vectors`."""
        products = np.vecdot(self.dense, vectors[:, self.places][which])
        if self.sparse is not None:
            rows = np.repeat(np.arange(len(self)), np.diff(self.sparse.indptr))
            products += np.bincount(rows, self.sparse.data * vectors[which[rows], self.sparse.indices], len(self))
        return products

    def bilinear(self, matrix: Array, other: SplitMatrix) -> Array:
        """Each row's x' M y, where y is that row of the other."""
        forms = np.vecdot(self @ matrix[:, other.places], other.dense)
        if other.sparse is None:
            return forms
        forms += np.vecdot(self.dense, other.sparse @ matrix[self.places].T)
        return forms if self.sparse is None else forms + _sparse_forms(self.sparse, matrix, other.sparse)

    def squares(self) -> Array:
        """Each column's sum of squares."""
        total = np.zeros(self.width)
        if self.sparse is not None:
            total += np.bincount(self.sparse.indices, self.sparse.data**2, self.width)
        total[self.places] = np.einsum("ij,ij->j", self.dense, self.dense)
        return total

    def count_beyond(self, limits: Array) -> Array:
        """How many of each column's entries exceed its limit in size."""
        counts = np.zeros(self.width, dtype=int)
        sparse = self.sparse
        if sparse is not None:
            counts = np.bincount(sparse.indices[np.abs(sparse.data) > limits[sparse.indices]], minlength=self.width)
        of_dense = limits[self.places]
        counts[self.places] = np.einsum("ij->j", (self.dense > of_dense) | (self.dense < -of_dense), dtype=int)
        return counts

    def beyond(self, limits: Array) -> csr_array:
        """Mark with ones the entries that exceed their column's limit in size."""
        rest, (rows, columns) = self.rest.tocoo(), np.nonzero(np.abs(self.dense) > limits[self.places])
        large = np.abs(rest.data) > limits[rest.col]
        rows = np.append(rows, rest.row[large])
        columns = np.append(self.places[columns], rest.col[large])
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=self.shape)

    def quadratic(self, matrix: Array) -> Array:
        """Each row's x' M x, for a symmetric M."""
        if self._is_nearly_full:
            whole = self.toarray()
            return np.vecdot(whole @ matrix, whole)
        with_dense = matrix[:, self.places]
        forms = np.einsum("ij,ij->i", np.dot(self.dense, with_dense[self.places]), self.dense)
        return forms if self.sparse is None else forms + quadratic_forms(self.sparse, self.dense, matrix, with_dense)


def _taken(matrix: Array, rows: Array) -> Array:
    """Give matrix[rows]. `take` is three times as fast, but it first copies a matrix that is not C-contiguous."""
    if matrix.flags.c_contiguous:
        return matrix.take(rows, axis=0)
    return matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows]


def _sparse_forms(left: csr_array, matrix: Array, right: csr_array) -> Array:
    """Each row's x' M y. A row with few entries takes them pair by pair, and one with many is written out."""
    n_pairs = np.diff(left.indptr).astype(np.int64) * np.diff(right.indptr)
    is_long = n_pairs > len(matrix)
    forms = np.zeros(len(n_pairs))
    for rows in batches(np.flatnonzero(is_long), np.full(np.count_nonzero(is_long), len(matrix))):
        forms[rows] = np.vecdot(left[rows].toarray() @ matrix, right[rows].toarray())
    short = np.flatnonzero(~is_long & (n_pairs > 0))
    for rows in batches(short, n_pairs[short]):
        counts = left.indptr[rows + 1] - left.indptr[rows]
        of_entries = np.repeat(rows, counts)
        partners = right.indptr[of_entries + 1] - right.indptr[of_entries]
        on_left = np.repeat(ranges(left.indptr[rows], counts), partners)
        on_right = ranges(right.indptr[of_entries], partners)
        terms = matrix[left.indices[on_left], right.indices[on_right]] * left.data[on_left] * right.data[on_right]
        forms[rows] = np.add.reduceat(terms, np.cumsum(n_pairs[rows]) - n_pairs[rows])
    return forms


def batches(items: Array, sizes: Array) -> list[Array]:
    """Split items, each of which takes so many values, into batches that stay small."""
    firsts = np.flatnonzero(np.diff(np.cumsum(sizes) // _VALUES_AT_ONCE)) + 1
    return np.split(items, firsts) if len(items) else []

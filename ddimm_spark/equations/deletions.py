"""Some subjects' own parts Aᵢ of a sensitivity, which the jackknife takes out of it one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.equations.cell import Cell

_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Deletions:
    """Aᵢ = Σ left' right, over the subject's rows of the two.

    A subject needs no more rows than it has responses, or columns of its own, and they are zero in all other columns.
    """

    subjects: Array  # the place of each row's subject
    left: csr_array
    right: csr_array

    @classmethod
    def none(cls, n_equations: int, n_parameters: int) -> Deletions:
        return cls(np.zeros(0, dtype=int), csr_array((0, n_equations)), csr_array((0, n_parameters)))

    @classmethod
    def of(cls, subjects: Array, left: Array | csr_array, right: Array | csr_array) -> Deletions:
        """Without the rows that add nothing."""
        found = cls(subjects, csr_array(left), csr_array(right))
        for factor in (found.left, found.right):
            factor.data[~np.isfinite(factor.data)] = 0
            factor.eliminate_zeros()
        return found.rows((np.diff(found.left.indptr) > 0) & (np.diff(found.right.indptr) > 0))

    @classmethod
    def of_matrices(cls, subjects: Array, matrices: Array) -> Deletions:
        """From each Aᵢ written out. A matrix is the sum of its columns, each times a row of the identity."""
        n, height, width = matrices.shape
        return cls.of(np.repeat(subjects, width), matrices.mT.reshape(-1, height), np.tile(np.eye(width), (n, 1)))

    @classmethod
    def of_responses(cls, cell: Cell, left: Array, right: Array, own_columns: Array | None, width: int) -> Deletions:
        """Aᵢ = left right' over the subject's responses. Their rows stand for its `own_columns`, or for all."""
        q, n = len(left), cell.n_subjects
        columns = np.tile(np.arange(q), (n, 1)) if own_columns is None else own_columns
        if cell.sizes.max() <= q:
            subjects = cell.subject
            return cls.of(subjects, *(_spread(rows.T, subjects, columns, width) for rows in (left, right)))
        subjects, products = np.repeat(np.arange(n), q), cell.products_by_subject(right, left).reshape(-1, q)
        identities = csr_array((np.ones(n * q), columns.flatten(), np.arange(n * q + 1)), shape=(n * q, width))
        return cls.of(subjects, _spread(products, subjects, columns, width), identities)

    @classmethod
    def joined(cls, parts: Sequence[Deletions]) -> Deletions:
        if len(parts) == 1:
            return parts[0]
        left, right = (_stacked([getattr(part, side) for part in parts]) for side in ("left", "right"))
        return cls(np.concatenate([part.subjects for part in parts]), left, right)

    def __len__(self) -> int:
        return len(self.subjects)

    def rows(self, chosen: Array) -> Deletions:
        """By their places, or by marks."""
        if chosen.dtype == bool and chosen.all():
            return self
        return Deletions(self.subjects[chosen], self.left[chosen], self.right[chosen])

    def renumbered(self, places: Array) -> Deletions:
        """With subject i now at places[i], or left out where that is negative."""
        return replace(self, subjects=places[self.subjects]).rows(places[self.subjects] >= 0)

    def shortened(self) -> Deletions:
        """The same matrices, as one row for each of their own rows that is not zero, where that makes fewer."""
        entries, height = self.left.tocoo(), self.left.shape[1]
        keys, places = np.unique(
            self.subjects[entries.row].astype(np.int64) * height + entries.col, return_inverse=True
        )
        subjects, rows = np.divmod(keys, height)
        n = int(self.subjects.max(initial=-1)) + 1
        is_shorter = np.bincount(subjects, minlength=n) < np.bincount(self.subjects, minlength=n)
        right = csr_array((entries.data, (places, entries.row)), shape=(len(keys), len(self))) @ self.right
        left = csr_array((np.ones(len(keys)), rows, np.arange(len(keys) + 1)), shape=(len(keys), height))
        by_rows = Deletions(subjects, left, right).rows(is_shorter[subjects])
        return Deletions.joined([by_rows, self.rows(~is_shorter[self.subjects])])

    def transformed(self, left: Array | None = None, right: Array | None = None) -> Deletions:
        """Of left @ Aᵢ @ right."""
        return Deletions(
            self.subjects,
            self.left if left is None else self.left @ _compressed(left.T),
            self.right if right is None else self.right @ _compressed(right),
        )

    def transposed(self) -> Deletions:
        return Deletions(self.subjects, self.right, self.left)

    def _by_subject(self, n_subjects: int) -> csr_array:
        return csr_array((np.ones(len(self)), (self.subjects, np.arange(len(self)))), shape=(n_subjects, len(self)))

    def times(self, vectors: Array, n_subjects: int) -> csr_array:
        """Aᵢ v, with a row a subject: for one vector, or with a row of `vectors` for each subject."""
        if vectors.ndim == 1:
            multiples = self.right @ vectors
        else:
            entries = self.right.tocoo()
            multiples = np.bincount(
                entries.row, entries.data * vectors[self.subjects[entries.row], entries.col], len(self)
            )
        return self._by_subject(n_subjects).multiply(multiples).tocsr() @ self.left

    def traces(self, weights: Array, n_subjects: int) -> Array:
        """Each subject's trace(weights @ Aᵢ)."""
        left, right = self.left.tocoo(), self.right
        traces, partners = np.zeros(n_subjects), np.diff(right.indptr)[left.row]
        ends = np.searchsorted(np.cumsum(partners), np.arange(_VALUES_AT_ONCE, partners.sum(), _VALUES_AT_ONCE))
        for some in np.split(np.arange(left.nnz), ends):  # each entry on the left, with each on the right of its row
            on_left, on_right = np.repeat(some, partners[some]), ranges(right.indptr[left.row[some]], partners[some])
            terms = weights[right.indices[on_right], left.col[on_left]] * left.data[on_left] * right.data[on_right]
            traces += np.bincount(self.subjects[left.row[on_left]], terms, n_subjects)
        return traces


def _compressed(dense: Array) -> csr_array:
    """As `csr_array(dense)`, which takes several times as long."""
    is_entry = dense != 0
    starts = np.append(0, np.cumsum(np.count_nonzero(is_entry, axis=1)))
    return csr_array((dense[is_entry], np.flatnonzero(is_entry) % dense.shape[1], starts), shape=dense.shape)


def _spread(rows: Array, subjects: Array, columns: Array, width: int) -> csr_array:
    """With each row's values moved to the `columns` of its subject."""
    found = _compressed(np.ascontiguousarray(rows))
    places = np.repeat(subjects * columns.shape[1], np.diff(found.indptr)) + found.indices
    return csr_array((found.data, columns.ravel()[places], found.indptr), shape=(len(rows), width))


def _stacked(parts: Sequence[csr_array]) -> csr_array:
    """As `vstack`, which is slow for many small parts."""
    starts = np.cumsum(np.concatenate([[0], *(part.indptr[1:] - part.indptr[:-1] for part in parts)]))
    entries = np.concatenate([part.data for part in parts]), np.concatenate([part.indices for part in parts]), starts
    return csr_array(entries, shape=(len(starts) - 1, parts[0].shape[1]))

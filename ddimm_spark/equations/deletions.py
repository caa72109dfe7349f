"""Some subjects' own parts Aᵢ of a sensitivity, which the jackknife takes out of it one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.equations.split_matrix import SplitMatrix

# A row is a term of Aᵢ itself, or of the same sum with each response weighted by y / μ, or by (1 − y) / (1 − μ).
# Those two have the expectation Aᵢ, and show whose events an estimate rests on, and whose responses without one.
OWN, EVENTS, NON_EVENTS = range(3)

_WORTH_A_PRODUCT = 2000  # multiplications for one subject, from which a matrix product each beats a sweep over all


@dataclass(frozen=True)
class Deletions:
    """Aᵢ = Σ left' right, over the subject's rows of the two that are of one kind."""

    subjects: Array  # the place of each row's subject
    left: SplitMatrix
    right: SplitMatrix
    kinds: Array

    @classmethod
    def none(cls, n_equations: int, n_parameters: int) -> Deletions:
        nobody = np.zeros(0, dtype=int)
        left, right = (SplitMatrix(np.zeros((0, 0)), nobody, width) for width in (n_equations, n_parameters))
        return cls.of(nobody, left, right)

    @classmethod
    def of(cls, subjects: Array, left: Array | SplitMatrix, right: Array | SplitMatrix, kind: int = OWN) -> Deletions:
        left, right = (side if isinstance(side, SplitMatrix) else SplitMatrix.of(side) for side in (left, right))
        return cls(subjects, left, right, np.full(len(subjects), kind, dtype=np.int8))

    @classmethod
    def of_matrices(cls, subjects: Array, matrices: Array) -> Deletions:
        """Take each Aᵢ written out. A matrix is the sum of its columns, each times a row of the identity."""
        n, height, width = matrices.shape
        columns = np.where(np.isfinite(matrices), matrices, 0).mT.reshape(-1, height)
        return cls.of(np.repeat(subjects, width), columns, np.tile(np.eye(width), (n, 1))).without_zeros()

    @classmethod
    def joined(cls, parts: Sequence[Deletions]) -> Deletions:
        if not any(map(len, parts)):
            return parts[0]
        parts = [part for part in parts if len(part)]
        if len(parts) == 1:
            return parts[0]
        return cls(
            subjects=np.concatenate([part.subjects for part in parts]),
            left=SplitMatrix.stacked([part.left for part in parts]),
            right=SplitMatrix.stacked([part.right for part in parts]),
            kinds=np.concatenate([part.kinds for part in parts]),
        )

    @classmethod
    def in_turn(cls, parts: Sequence[Deletions], n_subjects: Sequence[int]) -> Deletions:
        """Join parts that each number their own subjects from zero, so that the numbers run on."""
        firsts = np.cumsum([0, *n_subjects])[:-1]
        return cls.joined(
            [replace(part, subjects=part.subjects + first) for part, first in zip(parts, firsts, strict=True)]
        )

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def nbytes(self) -> int:
        return self.subjects.nbytes + self.left.nbytes + self.right.nbytes

    def rows(self, chosen: Array) -> Deletions:
        """Choose rows by their places, or by marks."""
        if chosen.dtype == bool:
            return self if chosen.all() else self.rows(np.flatnonzero(chosen))
        return Deletions(self.subjects[chosen], self.left[chosen], self.right[chosen], self.kinds[chosen])

    @property
    def own(self) -> Deletions:
        """The rows of the Aᵢ themselves."""
        return self.rows(self.kinds == OWN)

    def without_zeros(self) -> Deletions:
        return self.rows(self.left.has_entries & self.right.has_entries)

    def renumbered(self, places: Array) -> Deletions:
        """Put subject i at places[i], or leave it out where that is negative."""
        subjects = places[self.subjects]
        return Deletions(subjects, self.left, self.right, self.kinds).rows(subjects >= 0)

    def of_chosen(self, chosen: Array, n: int) -> Deletions:
        """Keep the subjects at these places among n, and number them in that order."""
        places = np.full(n, -1)
        places[chosen] = np.arange(len(chosen))
        return self.renumbered(places)

    def transformed(self, left: Array | None = None, right: Array | None = None) -> Deletions:
        """Give L Aᵢ R for every subject. A side that is None is the identity."""
        return replace(
            self,
            left=self.left if left is None else self.left.transformed(left.T),
            right=self.right if right is None else self.right.transformed(right),
        )

    def transposed(self) -> Deletions:
        return replace(self, left=self.right, right=self.left)

    def times(self, vectors: Array, n_subjects: int) -> SplitMatrix:
        """Aᵢ v, with a row a subject: for one vector, or with a row of `vectors` for each subject."""
        multiples = self.right @ vectors if vectors.ndim == 1 else self.right.dots(vectors, self.subjects)
        return self.left.added_into(self.subjects, n_subjects, multiples * (self.kinds == OWN))

    def traces(self, weights: Array, n_subjects: int) -> Array:
        """trace(weights @ Aᵢ), with a row for each kind and a column a subject."""
        forms = self.right.bilinear(weights, self.left)
        return np.bincount(self.kinds * np.int64(n_subjects) + self.subjects, forms, 3 * n_subjects).reshape(3, -1)

    def by_matrix(self) -> tuple[Deletions, Array]:
        """Sort the rows so that those of one subject and kind are neighbours, and give where each such run starts."""
        keys = 3 * self.subjects.astype(np.int64) + self.kinds
        ordered = self if (keys[1:] >= keys[:-1]).all() else self.rows(np.argsort(keys, kind="stable"))
        return ordered, np.flatnonzero(breaks([ordered.subjects, ordered.kinds]))

    def shortened(self) -> Deletions:
        """Give each matrix a row for each of its own rows that is not zero, where it then takes less room."""
        if not len(self):
            return self
        ordered, starts = self.by_matrix()
        sizes = np.diff(starts)
        n_own = np.full(len(sizes), len(self.left.places))
        if ordered.left.sparse is not None:
            marks = csr_array((np.ones(len(self)), np.arange(len(self)), starts)) @ abs(ordered.left.sparse)
            n_own += np.diff(marks.indptr)
        is_long = n_own**2 < np.add.reduceat(ordered.left.row_sizes + ordered.right.row_sizes, starts[:-1]) / 2
        if not is_long.any():
            return ordered
        long = ordered.rows(np.repeat(is_long, sizes))
        starts = np.append(0, np.cumsum(sizes[is_long]))
        parts = [ordered.rows(np.repeat(~is_long, sizes)), long._of_dense_columns(starts)]
        return Deletions.joined(parts if long.left.sparse is None else [*parts, long._of_sparse_columns(starts)])

    def dense_products(self, starts: Array) -> Array:
        """Σ left' right in the dense columns, over the rows from each start to the next."""
        left, right = self.left.dense, self.right.dense
        if left.shape[1] * right.size > _WORTH_A_PRODUCT * (len(starts) - 1):
            return np.array([left[a:b].T @ right[a:b] for a, b in pairwise(starts)])
        products = np.empty((len(starts) - 1, left.shape[1], right.shape[1]))
        for at, column in enumerate(left.T):
            products[:, at] = np.add.reduceat(column[:, None] * right, starts[:-1])
        return products

    def _of_dense_columns(self, starts: Array) -> Deletions:
        """Shorten the dense columns: row c of a matrix is Σ left[c] × right, placed by a row of the identity."""
        left, right = self.left, self.right
        n = len(starts) - 1
        count = len(left.places)
        products = self.dense_products(starts)
        sparse = None
        if right.sparse is not None:
            places = np.repeat(np.arange(n), np.diff(starts))[:, None] * count + np.arange(count)
            entries = left.dense.ravel(), places.ravel(), np.arange(len(self) + 1) * count
            sparse = csr_array(csr_array(entries, shape=(len(self), n * count)).T) @ right.sparse
        firsts = np.repeat(starts[:-1], count)
        return Deletions(
            subjects=self.subjects[firsts],
            left=SplitMatrix(np.tile(np.eye(count), (n, 1)), left.places, left.width),
            right=SplitMatrix(products.reshape(n * count, len(right.places)), right.places, right.width, sparse),
            kinds=self.kinds[firsts],
        )

    def _of_sparse_columns(self, starts: Array) -> Deletions:
        left = self.left
        entries = left.rest.tocoo()
        matrix_of_row = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        keys, places = np.unique(matrix_of_row[entries.row] * left.width + entries.col, return_inverse=True)
        matrices, columns = np.divmod(keys, left.width)
        units = csr_array((np.ones(len(keys)), columns, np.arange(len(keys) + 1)), shape=(len(keys), left.width))
        return Deletions(
            subjects=self.subjects[starts[matrices]],
            left=SplitMatrix(np.zeros((len(keys), len(left.places))), left.places, left.width, units),
            right=self.right.mixed(csr_array((entries.data, (places, entries.row)), shape=(len(keys), len(self)))),
            kinds=self.kinds[starts[matrices]],
        )

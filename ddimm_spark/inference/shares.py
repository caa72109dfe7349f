"""The visible subjects' shares of the model's covariance, C Aᵢ C, for any linear function of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.deletions import EVENTS, NON_EVENTS, OWN, Deletions
from ddimm_spark.equations.split_matrix import batches
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.inference import freedom, jackknife
from ddimm_spark.inference.freedom import Unevenness


class VisibleSums(NamedTuple):
    """Sums over the visible subjects, with a column for each estimate."""

    shares: Array  # Σ Sᵢ
    of_shares: Array  # their terms in the rule for degrees of freedom
    events: Array  # Σ Eᵢ, with a row for the events and one for the non-events
    squared_events: Array  # Σ Eᵢ², likewise

    @property
    def of_events(self) -> Array:
        """The greater of the terms for the events and for the non-events."""
        return freedom.of_events(self.events, self.squared_events).max(axis=0)


@dataclass(frozen=True)
class Shares:
    """The visible subjects' parts of `whole`, each to_left @ Aᵢ @ to_right'. The others share the rest equally."""

    deletions: Deletions  # in the order of `by_matrix`
    starts: Array  # of each matrix among their rows
    to_left: Array
    to_right: Array
    whole: Array
    n_others: int
    lone: Array  # its columns are the directions that single subjects carry alone
    matrices: Array | None = None  # the same matrices written out, where they are small

    @classmethod
    def of(cls, deletions: Deletions, weights: Array, basis: Array, n_subjects: int) -> Shares:
        """Make the shares. `weights` are inv(A), from the working moments to the coefficients.

        Those are `basis` @ the working ones.
        """
        ordered, starts = deletions.by_matrix()
        whole = weights @ basis.T
        to_right = np.zeros((len(whole), deletions.right.width))
        to_right[:, : len(whole)] = np.linalg.solve(basis, whole).T
        n_others = n_subjects - np.count_nonzero(ordered.kinds[starts[:-1]] == OWN)
        lone = basis @ jackknife.lone_directions(np.linalg.solve(basis, weights), ordered)
        return cls(ordered, starts, weights, to_right, (whole + whole.T) / 2, int(n_others), lone)

    def with_lone(self, directions: Array) -> Shares:
        """Count these columns too among the directions that are carried alone, as by a single PSU."""
        if not directions.size:
            return self
        both = np.hstack([self.lone, directions])
        white = Whitener(self.whole)(both)
        return replace(self, lone=Whitener(white.T @ white)(both.T).T)

    @property
    def kinds(self) -> Array:
        return self.deletions.kinds[self.starts[:-1]]

    def of_contrasts(self, matrix: Array) -> Shares:
        """Give the shares of matrix @ the estimates."""
        whole = matrix @ self.whole @ matrix.T
        mapped = replace(
            self, to_left=matrix @ self.to_left, to_right=matrix @ self.to_right, whole=whole, lone=matrix @ self.lone
        )
        n_values = self.deletions.left.row_sizes.sum() + self.deletions.right.row_sizes.sum()
        is_smaller = self.matrices is None and 0 < len(self.kinds) * whole.size <= n_values
        return mapped._written_out() if is_smaller else mapped

    def _written_out(self) -> Shares:
        """Write out each subject's matrix, so that further contrasts cost only the square of these estimates."""
        own = self.deletions
        q = len(self.whole)
        mapped = Deletions.of(own.subjects, own.left @ self.to_left.T, own.right @ self.to_right.T)
        matrices = mapped.dense_products(self.starts)
        firsts = np.repeat(self.starts[:-1], q)
        rows = Deletions.of(own.subjects[firsts], np.tile(np.eye(q), (len(matrices), 1)), matrices.reshape(-1, q))
        starts = q * np.arange(len(matrices) + 1)
        rows = replace(rows, kinds=own.kinds[firsts])
        return Shares(rows, starts, np.eye(q), np.eye(q), self.whole, self.n_others, self.lone, matrices)

    def of_each(self, estimates: Array) -> Array:
        """Give each matrix's share of some of the estimates, a column for each."""
        left, right = self.to_left[estimates], self.to_right[estimates]
        if not len(self.deletions):
            parts = np.zeros((0, len(estimates)))
        elif self.matrices is not None:
            parts = self.matrices.reshape(len(self.matrices), -1) @ (left.T[:, None] * right.T).reshape(-1, len(left))
        else:
            terms = (self.deletions.left @ left.T) * (self.deletions.right @ right.T)
            parts = np.add.reduceat(terms, self.starts[:-1])
        return parts / np.maximum(np.abs(self.whole.diagonal()[estimates]), TINY)

    def unevenness(self) -> Unevenness:
        """Give the sums for each estimate by itself."""
        visible = self.of_visible()
        of_others = self.n_others * freedom.of_shares(np.maximum(1 - visible.shares, 0) / max(self.n_others, 1))
        of_lone = freedom.of_shares(self.lone_shares)
        return Unevenness(of_shares=visible.of_shares + of_others, of_events=visible.of_events, of_lone=of_lone)

    @property
    def lone_shares(self) -> Array:
        """The share of each estimate that lies in directions which single subjects carry alone."""
        return np.sum(self.lone**2, axis=1) / np.maximum(np.abs(self.whole.diagonal()), TINY)

    def of_visible(self) -> VisibleSums:
        """Add up the visible subjects' shares of each estimate by itself."""
        q = len(self.whole)
        sums = VisibleSums(np.zeros(q), np.zeros(q), np.zeros((2, q)), np.zeros((2, q)))
        n_rows = len(self.deletions) if self.matrices is None else len(self.matrices)
        for some in batches(np.arange(q), np.full(q, n_rows // 4)):
            own, *events = self._by_kind(some)
            sums.shares[some] = own.sum(axis=0)
            sums.of_shares[some] = freedom.of_shares(own).sum(axis=0)
            sums.events[:, some] = [one.sum(axis=0) for one in events]
            sums.squared_events[:, some] = [np.sum(one**2, axis=0) for one in events]
        return sums

    def _by_kind(self, estimates: Array) -> list[Array]:
        shares = self.of_each(estimates)
        return [shares[self.kinds == kind] for kind in (OWN, EVENTS, NON_EVENTS)]

    def together(self) -> tuple[int, Unevenness]:
        """Give the rank of the estimates, and the sums for all of them at once."""
        whitener = Whitener(self.whole)
        q = len(whitener.kept)
        to_left, to_right = whitener(self.to_left).T, whitener(self.to_right).T
        sizes = np.diff(self.starts)
        kinds = self.kinds
        traces, squares = np.zeros((2, len(sizes)))
        rest = np.eye(q)
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            for some in batches(alike, np.full(len(alike), size * q)):
                rows = (self.starts[some, None] + np.arange(size)).ravel()
                left = (self.deletions.left[rows] @ to_left).reshape(-1, size, q)
                right = (self.deletions.right[rows] @ to_right).reshape(-1, size, q)
                product = left.mT @ right if q < size else right @ left.mT  # both have the same traces
                traces[some] = np.einsum("nii->n", product)
                squares[some] = np.einsum("nij,nji->n", product, product)
                rest -= left[kinds[some] == OWN].reshape(-1, q).T @ right[kinds[some] == OWN].reshape(-1, q)
        rest /= max(self.n_others, 1)
        of_others = self.n_others * freedom.of_shares(np.trace(rest), np.sum(rest * rest.T))
        of_events = [
            freedom.of_events(traces[marks].sum(), np.sum(traces[marks] ** 2), squares[marks].sum(), max(q, 1))
            for marks in (kinds == EVENTS, kinds == NON_EVENTS)
        ]
        lone = whitener(self.lone) @ whitener(self.lone).T
        of_lone = freedom.of_shares(np.trace(lone), np.sum(lone**2))
        return q, Unevenness(
            of_shares=float(freedom.of_shares(traces, squares)[kinds == OWN].sum() + of_others),
            of_lone=of_lone,
            of_events=float(np.max(of_events)),
        )

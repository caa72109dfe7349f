"""Linear moment conditions and their weighted least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array

_REDUNDANT = 1e-10  # the share of a moment's variance that must be its own
_MANY_COLUMNS = 500  # for each row
_NUDGE = 1e-8
_RANK_TOLERANCE = 1e-11  # a singular value this small beside the largest is zero
_UNEXPLAINED = 1e-3  # of a dropped moment's A, beyond which it was not redundant
_ESTIMABLE = 1 - 1e-7  # the share of a coefficient's direction that the moments must span


@dataclass(frozen=True)
class Moments:
    """Moments b − Aθ, with mean zero and variance V. Those of independent subjects add up."""

    A: Array
    b: Array
    V: Array

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.A + other.A, self.b + other.b, self.V + other.V)


class Whitener:
    """Multiplies by a root of inv(V), after dropping redundant moments by pivoted Cholesky."""

    def __init__(self, variance: Array) -> None:
        self.scale = np.sqrt(np.maximum(variance.diagonal(), 0))
        live = np.flatnonzero(self.scale > 0)
        self.kept = live
        self.factor = np.zeros((0, 0))
        if len(live):
            # Nudging the unit diagonal settles ties between pivots by position rather than by rounding.
            self.scale = self.scale * (1 + _NUDGE * np.arange(len(variance)))
            unit = variance[np.ix_(live, live)] / np.outer(self.scale[live], self.scale[live])
            factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(unit, tol=_REDUNDANT, lower=1)
            self.kept = live[pivots[:rank] - 1]
            self.factor = np.tril(factor[:rank, :rank])

    def __call__(self, moments: Array) -> Array:
        if moments.ndim == 2 and moments.shape[1] > _MANY_COLUMNS * (len(moments) + 1):
            return self(np.eye(len(moments))) @ moments  # one product is faster than so many solves
        scaled = (moments[self.kept].T / self.scale[self.kept]).T
        return scipy.linalg.solve_triangular(self.factor, scaled, lower=True, check_finite=False)

    def transposed(self, white: Array) -> Array:
        """Weights on the whitened moments, as weights on the moments themselves."""
        weights = np.zeros((len(self.scale), white.shape[1]))
        solved = scipy.linalg.solve_triangular(self.factor, white, lower=True, trans="T", check_finite=False)
        weights[self.kept] = solved / self.scale[self.kept, None]
        return weights

    def root_of(self, variance: Array) -> Array:
        """A matrix R with R R' equal to the variance that it was made from, however singular."""
        return self(variance).T

    def wrongly_dropped(self, moments: Moments) -> Array:
        """The coefficients of dropped moments that were not redundant: too few subjects gave them a variance.

        A dropped moment's scores are a mix of the kept ones'. If it is redundant, its row of A is the same mix.
        """
        dropped = np.setdiff1d(np.arange(len(moments.b)), self.kept)
        white = self(moments.A)
        mix = self(moments.V[:, dropped]).T
        size = np.linalg.norm(white, axis=0) + TINY
        unexplained = np.abs(moments.A[dropped] - mix @ white) / size
        yardstick = (np.abs(moments.A[dropped]) + np.abs(mix) @ np.abs(white)) / size
        needed = dropped[unexplained.max(axis=1) > _UNEXPLAINED * yardstick.max(axis=1)]
        return np.unique(needed % moments.A.shape[1])


class FixedRoot(Whitener):
    """Multiplies by the root of a weight matrix that was given, not estimated."""

    def __init__(self, root: Array) -> None:
        self.root = root

    def __call__(self, moments: Array) -> Array:
        return self.root @ moments

    def transposed(self, white: Array) -> Array:
        return self.root.T @ white


class Minimum(NamedTuple):
    theta: Array
    root: Array  # the covariance is root @ root.T
    objective: float
    df: int
    estimable: Array

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @property
    def errors(self) -> Array:
        """Standard errors to measure by; one where there is none."""
        errors = np.linalg.norm(self.root, axis=1)
        return np.where(errors > 0, errors, 1)


@dataclass(frozen=True)
class Quadratic:
    """The GMM objective |b - A theta|^2 for whitened moments, held as the rows of [A, b]."""

    rows: Array
    n_moments: int

    @classmethod
    def of(cls, moments: Moments, whitener: Whitener | None = None) -> Quadratic:
        rows = (whitener or Whitener(moments.V))(np.column_stack([moments.A, moments.b]))
        return cls(rows, len(rows))

    def __add__(self, other: Quadratic) -> Quadratic:
        rows = np.vstack([self.rows, other.rows])
        short = len(rows) <= rows.shape[1]
        return Quadratic(rows if short else np.asarray(np.linalg.qr(rows, mode="r")), self.n_moments + other.n_moments)

    def restricted(self, mapping: Array) -> Quadratic:
        """The objective in gamma, where theta = mapping @ gamma."""
        return Quadratic(np.column_stack([self.rows[:, :-1] @ mapping, self.rows[:, -1]]), self.n_moments)

    def minimise(self) -> Minimum:
        """Least squares by the singular values. Coefficients that are not `estimable` get arbitrary values."""
        a, b = self.rows[:, :-1], self.rows[:, -1]
        size = np.linalg.norm(a, axis=0)
        size[size == 0] = 1
        left, values, right = np.linalg.svd(a / size, full_matrices=False)
        rank = int(np.sum(values > _RANK_TOLERANCE * values.max(initial=0)))
        root, fitted = right[:rank].T / values[:rank] / size[:, None], left[:, :rank].T @ b
        objective = float(np.sum((b - left[:, :rank] @ fitted) ** 2))
        estimable = np.sum(right[:rank] ** 2, axis=0) > _ESTIMABLE
        return Minimum(
            theta=root @ fitted, root=root, objective=objective, df=self.n_moments - rank, estimable=estimable
        )


def by_block(a: Array) -> Array:
    """Stacked blocks' A as a block-diagonal matrix, so that each block has a theta of its own."""
    p = a.shape[1]
    return scipy.linalg.block_diag(*a.reshape(-1, p, p))

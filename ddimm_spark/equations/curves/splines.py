"""Functions of time of which a curve is a mix: cubic B-splines, and the bins in which a fit is checked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ddimm_spark.arrays import Array

DEGREE = 3
FEW_TIMES = 4096


@dataclass(frozen=True)
class Values:
    """The functions that are not zero at each of some times. Both arrays have a row a time."""

    which: Array
    values: Array
    count: int  # of all the functions

    def __getitem__(self, times: Array) -> Values:
        return Values(self.which[times], self.values[times], self.count)

    @cached_property
    def sparse(self) -> scipy.sparse.csr_array:
        n, width = self.values.shape
        parts = self.values.ravel(), self.which.ravel(), np.arange(n + 1) * width
        return scipy.sparse.csr_array(parts, shape=(n, self.count))

    @cached_property
    def dense(self) -> Array:
        return self.sparse.toarray()

    @cached_property
    def squares(self) -> Values:
        return self.times(self)

    def times(self, other: Values) -> Values:
        """Every product of one of these with one of the other's, row by row."""
        n = len(self.values)
        which = self.which[:, :, None] * other.count + other.which[:, None, :]
        values = self.values[:, :, None] * other.values[:, None, :]
        return Values(which.reshape(n, -1), values.reshape(n, -1), self.count * other.count)


@dataclass(frozen=True, eq=False)
class Splines:
    """They add up to one at every time. With a period, the last edge is one period after the first."""

    edges: Array  # the distinct knots
    period: float | None

    @property
    def count(self) -> int:
        n_intervals = len(self.edges) - 1
        return n_intervals if self.period else n_intervals + DEGREE

    @property
    def knots(self) -> Array:
        edges = self.edges
        if self.period:
            return np.concatenate([edges[-DEGREE - 1 : -1] - self.period, edges, edges[1 : DEGREE + 1] + self.period])
        return np.pad(edges, DEGREE, mode="edge")

    @property
    def centres(self) -> Array:
        """Coefficients that lie on a line over these times give that line (Greville's abscissae)."""
        return np.convolve(self.knots[1:-1], np.ones(DEGREE) / DEGREE, mode="valid")[: self.count]

    def folded(self, times: Array) -> Array:
        times = np.asarray(times, dtype=float)
        return self.edges[0] + (times - self.edges[0]) % self.period if self.period else times

    def at(self, times: Array) -> Values:
        if not len(times):
            return Values(np.zeros((0, DEGREE + 1), dtype=int), np.zeros((0, DEGREE + 1)), self.count)
        found = scipy.interpolate.BSpline.design_matrix(self.folded(times), self.knots, DEGREE, extrapolate=True)
        return Values(
            found.indices.reshape(-1, DEGREE + 1) % self.count, found.data.reshape(-1, DEGREE + 1), self.count
        )

    def at_few(self, times: Array) -> Values:
        """The same, remembered: a cell's chunks mostly have the same few times, in every evaluation."""
        return _remembered(self, times.astype(float).tobytes()) if len(times) <= FEW_TIMES else self.at(times)

    def subdivided(self, parts: int) -> Array:
        """The edges, with each interval cut into equal parts."""
        n_intervals = len(self.edges) - 1
        return np.interp(np.arange(n_intervals * parts + 1) / parts, np.arange(n_intervals + 1), self.edges)

    @cached_property
    def halves(self) -> Bins:
        return Bins(self.subdivided(2), self.period)


class Bins(Splines):
    """Each is one between two edges, and zero elsewhere."""

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def at(self, times: Array) -> Values:
        which = np.searchsorted(self.edges[1:-1], self.folded(times), side="right")
        return Values(which[:, None], np.ones((len(which), 1)), self.count)


@lru_cache(maxsize=16)
def _remembered(splines: Splines, times: bytes) -> Values:
    return splines.at(np.frombuffer(times))

"""Functions of time of which a curve is a mix: cubic B-splines, and the bins in which a fit is checked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array

DEGREE = 3


class SplineValues(NamedTuple):
    """The functions that are not zero at each of some times. Both arrays have a row a time."""

    which: Array
    values: Array
    n_functions: int

    @property
    def dense(self) -> Array:
        dense = np.zeros((len(self.values), self.n_functions))
        np.add.at(dense, (np.arange(len(dense))[:, None], self.which), self.values)
        return dense


@dataclass(frozen=True, eq=False)
class Splines:
    """Cubic B-splines, which add up to one at every time. With a period, the edges span one cycle."""

    edges: Array  # the distinct knots
    period: float | None

    width: ClassVar[int] = DEGREE + 1  # how many are not zero at a time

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

    def at(self, times: Array) -> SplineValues:
        """Evaluate the splines at some times. Beyond the edges, the nearest interval's polynomials go on."""
        times = self.folded(times)
        interval = np.searchsorted(self.edges[1:-1], times, side="right")
        powers = np.vander(times - self.edges[interval], DEGREE + 1, increasing=True)
        values = np.einsum("tjk,tk->tj", self.polynomials[interval, : self.width], powers)
        return SplineValues((interval[:, None] + np.arange(self.width)) % self.count, values, self.count)

    @cached_property
    def polynomials(self) -> Array:
        """For each interval and each of its four splines, the coefficients of the powers of the time since its edge."""
        n_intervals = len(self.edges) - 1
        splines = scipy.interpolate.BSpline(self.knots, np.eye(n_intervals + DEGREE), DEGREE)
        taylor = np.stack([splines(self.edges[:-1], k) / math.factorial(k) for k in range(DEGREE + 1)], axis=-1)
        intervals = np.arange(n_intervals)[:, None]
        return taylor[intervals, intervals + np.arange(DEGREE + 1)]

    def subdivided(self, parts: int) -> Array:
        """The edges, with each interval cut into equal parts."""
        n_intervals = len(self.edges) - 1
        return np.interp(np.arange(n_intervals * parts + 1) / parts, np.arange(n_intervals + 1), self.edges)

    @cached_property
    def halves(self) -> Bins:
        return Bins(self.subdivided(2), self.period)


class Bins(Splines):
    """Functions of time that are each one between two edges, and zero elsewhere."""

    width = 1

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def polynomials(self) -> Array:
        ones = np.zeros((self.count, DEGREE + 1, DEGREE + 1))
        ones[:, 0, 0] = 1
        return ones

"""Products with a design in which some columns are curves. Each serves one chunk, for one evaluation.

Responses are added up by time first, and the splines come in only then:

    X' diag(w) X = Σₜ (Σᵢ wᵢₜ xᵢₜxᵢₜ') ⊗ B(t)B(t)'        a subject's X' v = Σₜ (xᵢₜ vᵢₜ) ⊗ B(t)
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.equations.curves.splines import FEW_TIMES, Splines, Values
from ddimm_spark.equations.designs.base import Design


class Layout(NamedTuple):
    """Where the parameters stand. They follow the formula's columns, with a curve's splines side by side."""

    varies: Array  # marks the columns that are curves
    n_splines: int

    @property
    def widths(self) -> Array:
        return np.where(self.varies, self.n_splines, 1)

    @property
    def size(self) -> int:
        return int(self.widths.sum())

    @property
    def firsts(self) -> Array:
        """Each column's first parameter."""
        return np.cumsum(self.widths) - self.widths

    @property
    def constants(self) -> Array:
        return self.firsts[~self.varies]

    @property
    def curves(self) -> Array:
        """Curves by splines."""
        return self.firsts[self.varies][:, None] + np.arange(self.n_splines)

    def written_out(self, x: Array, splines: Array) -> Array:
        """The whole design. It has a column a response, as have the formula's `x` and the `splines`."""
        rows = np.empty((self.size, x.shape[1]))
        rows[self.constants] = x[~self.varies]
        for places, column in zip(self.curves, x[self.varies], strict=True):
            np.multiply(splines, column, out=rows[places[0] : places[-1] + 1])
        return rows


class CurveDesign(Design):
    """`x` has the formula's columns as its rows."""

    def __init__(self, x: Array, layout: Layout, splines: Values) -> None:
        self.x, self.layout, self.splines = x, layout, splines
        self.of_curves, self.of_constants = x[layout.varies], x[~layout.varies]
        self.basis = splines.dense  # times by splines

    @abstractmethod
    def rows(self) -> Array:
        """The design written out, with a column a response."""

    @abstractmethod
    def total_by_time(self, values: Array) -> Array:
        """Σ vₜ B(t): the `total` of a curve whose column is all ones."""

    def _joined(self, of_curves: Array, of_constants: Array) -> Array:
        """By parameter on the last axis, from values by curve and spline, and by constant."""
        joined = np.empty((*of_constants.shape[:-1], self.layout.size))
        joined[..., self.layout.curves], joined[..., self.layout.constants] = of_curves, of_constants
        return joined

    def _matrix(self, by_time: tuple[Array, Array], constants: Array, left: Values, right: Values) -> Array:
        """Σ w l r', from the sums at each time of w times a curve's column of l and every column of r, and the same
        with l and r exchanged. Both are curves by times by columns. `constants` has the sum for those alone.
        """
        layout, (of_left, of_right), d = self.layout, by_time, self.layout.n_splines
        curves, others, matrix = layout.curves, layout.constants, np.empty((layout.size, layout.size))
        matrix[np.ix_(others, others)] = constants
        products = (left.squares if left is right else left.times(right)).sparse.T
        for at, places in enumerate(curves):
            with_curves = (products @ of_left[at][:, layout.varies]).reshape(d, d, -1).transpose(0, 2, 1)
            matrix[np.ix_(places, curves.ravel())] = with_curves.reshape(d, -1)
            if len(others):
                matrix[np.ix_(places, others)] = left.sparse.T @ of_left[at][:, ~layout.varies]
                matrix[np.ix_(others, places)] = (right.sparse.T @ of_right[at][:, ~layout.varies]).T
        return matrix


class ScatteredDesign(CurveDesign):
    """Each response has its own time and its own column of `x`."""

    def __init__(self, x: Array, starts: Array, time: Array, layout: Layout, splines: Splines) -> None:
        if time.dtype.kind == "i" and splines.period and float(splines.period).is_integer():
            time = time % np.int64(splines.period)
        times, self.at = _distinct(time)
        super().__init__(x, layout, splines.at_few(times))
        self.starts = starts

    def rows(self) -> Array:
        return self.layout.written_out(self.x, self.basis.T.take(self.at, axis=1))

    def times(self, beta: Array) -> Array:
        eta = beta[self.layout.constants] @ self.of_constants
        for column, curve in zip(self.of_curves, beta[self.layout.curves] @ self.basis.T, strict=True):
            eta += column * curve.take(self.at)
        return eta

    def by_subject(self, values: Array) -> Array:
        shape = len(self.starts) - 1, len(self.basis)
        of_curves = [
            scipy.sparse.csr_array((column * values, self.at, self.starts), shape) @ self.basis
            for column in self.of_curves
        ]
        of_constants = np.add.reduceat(self.of_constants * values, self.starts[:-1], axis=1)
        return self._joined(np.stack(of_curves, axis=1), of_constants.T)

    def total_by_time(self, values: Array) -> Array:
        return np.bincount(self.at, values, len(self.basis)) @ self.basis

    def total(self, values: Array) -> Array:
        by_time = [np.bincount(self.at, column * values, len(self.basis)) for column in self.of_curves]
        return self._joined(np.array(by_time) @ self.basis, self.of_constants @ values)

    def gram(self, weights: Array) -> Array:
        by_time = _by_time(self.at, len(self.basis), self.of_curves * weights, self.x)
        constants = self.of_constants * weights @ self.of_constants.T
        return self._matrix((by_time, by_time), constants, self.splines, self.splines)

    def lagged(self, weights: Array) -> Array:
        """Σ wₜ xₜ xₜ₋₁', with a weight for every response but the first."""
        n_times, later, earlier = len(self.basis), self.at[1:], self.at[:-1]
        steps = np.where(weights == 0, 0, (later - earlier) % n_times)
        pairs, at = _distinct(steps.astype(np.int64) * n_times + later)
        of_later, of_earlier = pairs % n_times, (pairs - pairs // n_times) % n_times
        by_time = _by_time(at, len(pairs), self.of_curves[:, 1:] * weights, self.x[:, :-1])
        exchanged = by_time  # it serves only the constants
        if len(self.of_constants):
            exchanged = _by_time(at, len(pairs), self.of_curves[:, :-1] * weights, self.x[:, 1:])
        constants = self.of_constants[:, 1:] * weights @ self.of_constants[:, :-1].T
        return self._matrix((by_time, exchanged), constants, self.splines[of_later], self.splines[of_earlier])


class GridDesign(CurveDesign):
    """Responses fill a table, row by row. Each row has one column of `x`, so all sums are matrix products."""

    def __init__(self, x: Array, row_starts: Array, times: Array, layout: Layout, splines: Splines) -> None:
        super().__init__(x, layout, splines.at_few(times))
        self.row_starts, self.shape = row_starts, (x.shape[1], len(times))

    def rows(self) -> Array:
        n_rows, n_times = self.shape
        return self.layout.written_out(np.repeat(self.x, n_times, axis=1), np.tile(self.basis.T, n_rows))

    def times(self, beta: Array) -> Array:
        by_time = np.empty((len(self.x), self.shape[1]))
        by_time[self.layout.varies] = beta[self.layout.curves] @ self.basis.T
        by_time[~self.layout.varies] = beta[self.layout.constants][:, None]
        return (self.x.T @ by_time).ravel()

    def by_subject(self, values: Array) -> Array:
        by_spline = values.reshape(self.shape) @ self.basis
        of_curves = self.of_curves.T[:, :, None] * by_spline[:, None, :]
        of_constants = self.of_constants.T * by_spline.sum(axis=1, keepdims=True)
        return np.add.reduceat(self._joined(of_curves, of_constants), self.row_starts[:-1])

    def total_by_time(self, values: Array) -> Array:
        return values.reshape(self.shape).sum(axis=0) @ self.basis

    def total(self, values: Array) -> Array:
        by_time = self.x @ values.reshape(self.shape)
        return self._joined(by_time[self.layout.varies] @ self.basis, by_time[~self.layout.varies].sum(axis=1))

    def gram(self, weights: Array) -> Array:
        table = weights.reshape(self.shape)
        by_time = ((self.of_curves[:, None, :] * self.x) @ table).transpose(0, 2, 1)
        constants = self.of_constants * table.sum(axis=1) @ self.of_constants.T
        return self._matrix((by_time, by_time), constants, self.splines, self.splines)


def _distinct(values: Array) -> tuple[Array, Array]:
    """Sorted values that include all of these, and each one's place among them. A short span needs no sorting."""
    if values.dtype.kind == "i" and len(values):
        least, greatest = int(values.min()), int(values.max())
        if greatest - least < FEW_TIMES:
            return np.arange(least, greatest + 1), np.subtract(values, least, dtype=np.intp)
    return np.unique(values, return_inverse=True)


def _by_time(at: Array, n_times: int, left: Array, right: Array) -> Array:
    """Rows of `left` by times by rows of `right`: the sum of their products over the responses at that time."""
    one_each, columns = np.arange(len(at) + 1), np.ascontiguousarray(right.T)
    return np.array([scipy.sparse.csc_array((row, at, one_each), (n_times, len(at))) @ columns for row in left])

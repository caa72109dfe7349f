"""Working correlations. Each is fitted to one cell and applied to its chunks by whitening."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ddimm_spark.errors import FitError
from ddimm_spark.models.cell import Array, Cell, Grid

ALMOST_ONE = 1 - 1e-6


class Correlation:
    """Independence, and the base of the other structures.

    Arrays of responses have them on the last axis. The moment equation for each parameter
    is the sum, over its pairs, of the product of residuals minus its expectation.
    """

    name: ClassVar[str] = "independence"
    names: Sequence[str] = ()
    bounds: Sequence[tuple[float, float]] = ()

    @classmethod
    def of(cls, cell: Cell, fixed: float | None) -> Correlation:
        return cls()

    def start(self) -> Array:
        return np.array([np.clip(0.0, low, high) for low, high in self.bounds])

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """Rows w with w @ w.T equal to the sum over subjects of rows @ inv(R) @ rows.T."""
        return rows

    def partners(self, chunk: Cell, values: Array) -> Array:
        """For each response, the sum of the values of those that it is paired with."""
        return np.zeros_like(values)

    def products(self, chunk: Cell, e: Array, rows: Array, slope: Array) -> tuple[Array, Array]:
        """Each subject's sum of pair products, and the total's change when e moves by `rows * slope`."""
        if not self.names:
            return np.zeros((chunk.n_subjects, 0)), np.zeros((0, len(rows)))
        partners = self.partners(chunk, e)
        return chunk.sum_by_subject(e * partners)[:, None] / 2, (rows @ (slope * partners))[None]

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        """Each subject's sum of pair correlations, and the derivative of the total."""
        return np.zeros((chunk.n_subjects, 0)), np.zeros(0)

    def report(self, params: Array) -> tuple[Array, Array]:
        """`Equations.report` for parameters that end with this structure's."""
        return params, np.ones(len(params))

    def notes(self, rho: Array) -> list[str]:
        return []


class Exchangeable(Correlation):
    name = "exchangeable"
    names = ("rho",)

    def __init__(self, longest: int, fixed: float | None) -> None:
        least = -1 / max(longest - 1, 1)
        if fixed is not None and fixed <= least:
            raise FitError(
                f"--rho {fixed:g} is impossible for {longest} exchangeable responses. Use a value above {least:.4g}."
            )
        self.bounds = [(0.99 * least, ALMOST_ONE) if fixed is None else (fixed, fixed)]

    @classmethod
    def of(cls, cell: Cell, fixed: float | None) -> Correlation:
        return cls(int(cell.sizes.max()), fixed)

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        sizes = chunk.sizes
        within, of_mean = 1 / np.sqrt(1 - rho[0]), 1 / np.sqrt(1 + (sizes - 1) * rho[0])
        means = np.add.reduceat(rows, chunk.starts[:-1], axis=-1) / sizes
        return rows * within + np.repeat(means * (of_mean - within), sizes, axis=-1)

    def partners(self, chunk: Cell, values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, chunk.starts[:-1], axis=-1), chunk.sizes, axis=-1) - values

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        pairs = chunk.sizes * (chunk.sizes - 1) / 2
        return (pairs * rho[0])[:, None], np.array([pairs.sum()])


class AR1(Correlation):
    """Correlation rho ** lag.

    Where lags are far from one step, the parameter solved for is the correlation at a typical
    lag (`unit`), which keeps the solver's steps in proportion whatever the units of time.
    """

    name = "ar1"
    names = ("rho",)

    def __init__(self, lags: Array, fixed: float | None) -> None:
        """`lags` is a fair sample of the cell's lags between neighbours."""
        self._latest: tuple[Cell | None, float, Array] = (None, 0.0, lags)
        whole = lags.dtype.kind in "iu"
        typical = float(np.median(lags)) if len(lags) else 1.0
        near_one = whole and typical <= 8 and lags.min(initial=9) == 1
        self.unit = 1.0 if near_one or fixed is not None else typical
        if fixed is not None:
            if fixed < 0 and not whole:
                raise FitError(f"--rho {fixed:g} is negative, which needs whole-number times. Use 0 or more.")
            self.bounds = [(fixed, fixed)]
        else:
            self.bounds = [(self._least_increasing(lags) if near_one else 1e-8, ALMOST_ONE)]

    @classmethod
    def of(cls, cell: Cell, fixed: float | None) -> Correlation:
        chunks = cell._chunks
        lags = np.concatenate([chunk._lags for chunk in chunks[:: 1 + len(chunks) // 4]])
        return cls(lags[lags > 0], fixed)

    @staticmethod
    def _least_increasing(lags: Array) -> float:
        """With gaps, the sum of rho ** lag turns upward again for negative rho. Stop before that."""
        counts = np.bincount(lags[lags < 64])
        rho = np.linspace(0, -0.999, 112)
        slope = np.polynomial.polynomial.polyval(rho, counts[1:] * np.arange(1, len(counts)))
        return float(rho[np.logical_and.accumulate(slope > 0.05 * counts[1])][-1])

    def start(self) -> Array:
        low, high = self.bounds[0]
        return np.array([np.clip(0.5 if low > 0 else 0.0, low, high)])

    def at(self, lags: Array, rho: float, derivative: int = 0) -> Array:
        """The correlation at these lags, or a derivative in rho. Zero where the lag is zero."""
        if lags.dtype.kind in "iu" and (most := int(lags.max(initial=0))) < lags.size // 4:
            return self.at(np.arange(most + 1.0), rho, derivative).take(lags)
        if rho > 0:
            value = np.exp(lags * (np.log(rho) / self.unit)) * (lags > 0)
        else:
            value = rho ** np.maximum(lags - derivative, 0.0) * (lags > 0)
        for order in range(derivative):
            value *= (lags / self.unit - order) / (rho if rho > 0 else 1)
        return value

    def _since_last(self, chunk: Cell, rho: float) -> Array:
        """Each response's correlation with the one before. One evaluation asks for it several times."""
        if self._latest[:2] != (chunk, rho):
            self._latest = (chunk, rho, self.at(chunk._lags, rho))
        return self._latest[2]

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        r = rho[0] if chunk._gapless and self.unit == 1 else self._since_last(chunk, rho[0])[1:]
        white = np.empty_like(rows)
        later = white[..., 1:]
        np.multiply(rows[..., :-1], r, out=later)
        np.subtract(rows[..., 1:], later, out=later)
        later *= 1 / np.sqrt(1 - r * r)
        first = chunk.starts[:-1]
        white[..., first] = rows[..., first]
        return white

    def partners(self, chunk: Cell, values: Array) -> Array:
        total = np.empty_like(values)
        total[..., 1:] = values[..., :-1]
        total[..., chunk.starts[:-1]] = 0
        last = chunk.starts[1:] - 1
        ends = total[..., last]
        total[..., :-1] += values[..., 1:]
        total[..., last] = ends
        return total

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        if chunk._gapless and self.unit == 1:
            pairs = chunk.sizes - 1.0
            return (pairs * rho[0])[:, None], np.array([pairs.sum()])
        r = self._since_last(chunk, rho[0])
        slope = r @ chunk._lags / (self.unit * rho[0]) if rho[0] else np.count_nonzero(chunk._lags == 1)
        return chunk.sum_by_subject(r)[:, None], np.array([slope])

    def report(self, params: Array) -> tuple[Array, Array]:
        values, slopes = params.copy(), np.ones(len(params))
        if self.unit != 1:
            values[-1] = params[-1] ** (1 / self.unit)
            slopes[-1] = values[-1] / (params[-1] * self.unit)
        return values, slopes


class Unstructured(Correlation):
    """One correlation for each pair of times."""

    name = "unstructured"
    MOST_TIMES = 50
    _LEAST_EIGENVALUE = 1e-3

    def __init__(self, times: Array) -> None:
        self.times = times
        self.pairs = np.triu_indices(len(times), 1)
        self.names = [f"rho[{s + 1},{t + 1}]" for s, t in zip(*self.pairs, strict=True)]
        self.bounds = [(-np.inf, np.inf)] * len(self.names)

    @classmethod
    def of(cls, cell: Cell, fixed: float | None) -> Correlation:
        assert cell.time is not None
        return cls(np.unique(cell.time))

    def _spectrum(self, rho: Array) -> tuple[Array, Array]:
        matrix = np.eye(len(self.times))
        matrix[self.pairs] = rho
        return np.linalg.eigh(matrix, UPLO="U")

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        values, vectors = self._spectrum(rho)
        grid = Grid(chunk, self.times)
        inverse = np.linalg.inv(grid.factors(vectors * np.maximum(values, self._LEAST_EIGENVALUE) @ vectors.T))
        white = inverse[grid.patterns[1]] @ np.moveaxis(grid.pad(rows), 0, -1)
        return grid.unpad(np.moveaxis(white, -1, 0))

    def products(self, chunk: Cell, e: Array, rows: Array, slope: Array) -> tuple[Array, Array]:
        grid = Grid(chunk, self.times)
        s, t = self.pairs
        table = grid.pad(e)
        change = table.T @ grid.pad(rows * slope)
        return table[:, s] * table[:, t], (change[:, s, t] + change[:, t, s]).T

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        present = Grid(chunk, self.times).present
        both = present[:, self.pairs[0]] * present[:, self.pairs[1]]
        return both * rho, both.sum(axis=0)

    def notes(self, rho: Array) -> list[str]:
        if self._spectrum(rho)[0][0] > 0:
            return []
        return [
            "The unstructured correlation is not positive definite, so a nearby matrix gave the weights. "
            "Intervals still hold; ar1 or exchangeable may be more precise."
        ]


CORRELATIONS = {kind.name: kind for kind in (Correlation, Exchangeable, AR1, Unstructured)}

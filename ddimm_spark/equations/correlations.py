"""Working correlations. Each is fitted to one cell and applied to its chunks by whitening."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import UNBOUNDED, UNREPORTED
from ddimm_spark.equations.cell import Cell, Grid
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import FitError

ALMOST_ONE = 1 - 1e-6

_FEW_STEPS = 8  # up to this typical lag, AR(1) is counted in single steps
_LONG_LAG = 64  # steps, beyond which a negative correlation has died away
_LEAST_POSITIVE = 1e-8


def unit_of_lags(lags: Array) -> float | None:
    """A typical one of these sorted lags; None where they are a few whole steps, so that one step is the unit."""
    typical = float(lags[len(lags) // 2]) if len(lags) else 1.0
    return None if lags.dtype.kind in "iu" and typical <= _FEW_STEPS else typical


def tabulated(function: Callable[[Array], Array], lags: Array) -> Array:
    """A function of the lags, on its last axis. Whole-number lags repeat, so each is worked out once."""
    if lags.dtype.kind in "iu" and (most := int(lags.max(initial=0))) < lags.size // 4:
        return function(np.arange(most + 1.0)).take(lags, axis=-1)
    return function(lags)


class Inverse(NamedTuple):
    """inv(R) over a chunk's responses, as the sum of three simple parts."""

    diagonal: Array | float
    beside: Array | None = None  # between each response but the first, and the one before it
    everywhere: Array | None = None  # for each subject, in every entry of its matrix

    def scaled(self, values: Array) -> Array:
        """Times the diagonal alone."""
        return values if self is IDENTITY else self.diagonal * values

    def times(self, chunk: Cell, values: Array) -> Array:
        product = self.scaled(values)
        if self.beside is not None:
            product[1:] += self.beside * values[:-1]
            product[:-1] += self.beside * values[1:]
        if self.everywhere is not None:
            product += np.repeat(self.everywhere * chunk.sum_by_subject(values), chunk.sizes)
        return product


IDENTITY = Inverse(1.0)


class Correlation:
    """Independence, and the base of the other structures.

    Arrays of responses have them on the last axis. The moment equation for each parameter
    is the sum, over its pairs, of the product of residuals minus its expectation.
    """

    name: ClassVar[str] = "independence"
    names: Sequence[str] = ()
    bounds: Sequence[tuple[float, float]] = ()
    has_simple_inverse: ClassVar[bool] = True

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls()

    def start(self) -> Array:
        return np.array([np.clip(0.0, low, high) for low, high in self.bounds])

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """Rows w with w @ w.T equal to the sum over subjects of rows @ inv(R) @ rows.T."""
        return rows

    def inverse(self, chunk: Cell, rho: Array) -> Inverse:
        """For a design that is not written out, and so cannot be whitened."""
        return IDENTITY

    def partners(self, chunk: Cell, values: Array) -> Array:
        """For each response, the sum of the values of those that it is paired with."""
        return np.zeros_like(values)

    def products(self, chunk: Cell, e: Array, rows: Array, slope: Array) -> tuple[Array, Array]:
        """Each subject's sum of pair products, and the total's change when e moves by `rows * slope`."""
        if not self.names:
            return np.zeros((chunk.n_subjects, 0)), np.zeros((0, len(rows)))
        partners = self.partners(chunk, e)
        return chunk.sum_by_subject(e * partners)[:, None] / 2, np.dot(rows, slope * partners)[None]

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        """Each subject's sum of pair correlations, and the derivative of the total."""
        return np.zeros((chunk.n_subjects, 0)), np.zeros(0)

    def report(self, params: Array) -> tuple[Array, Array]:
        """`Equations.report` for parameters that end with this structure's."""
        return params, np.eye(len(params))

    def notes(self, rho: Array) -> list[str]:
        return []


class Exchangeable(Correlation):
    name = "exchangeable"
    names = ("rho",)

    def __init__(self, longest: int, average: float, fixed: float | None) -> None:
        """A response weighs 1 / (1 + (m - 1) rho) in a subject with m of them.

        As a negative rho nears -1 / (m - 1), the largest subject takes all the weight. So an estimated rho
        stops where that subject's responses weigh twice those of an average one.
        """
        least = -1 / max(longest - 1, 1)
        if fixed is not None and fixed <= least:
            raise FitError(
                f"--rho {fixed:g} is impossible for {longest} exchangeable responses. Use a value above {least:.4g}."
            )
        balanced = -1 / max(2 * longest - average - 1, 1)
        self.bounds = [(max(0.99 * least, balanced), ALMOST_ONE) if fixed is None else (fixed, fixed)]

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls(extent.longest, extent.responses / extent.subjects, fixed)

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """(z − z̄) / √(1 − rho) + z̄ / √(1 + (m − 1) rho)."""
        sizes = chunk.sizes
        within, of_mean = 1 / np.sqrt(1 - rho[0]), 1 / np.sqrt(1 + (sizes - 1) * rho[0])
        means = np.add.reduceat(rows, chunk.starts[:-1], axis=-1) / sizes
        return rows * within + np.repeat(means * (of_mean - within), sizes, axis=-1)

    def inverse(self, chunk: Cell, rho: Array) -> Inverse:
        """(I − s 11') / (1 − rho), with s = rho / (1 + (m − 1) rho)."""
        return Inverse(1 / (1 - rho[0]), everywhere=-rho[0] / (1 + (chunk.sizes - 1) * rho[0]) / (1 - rho[0]))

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
        """`lags` is a fair sample of the lags between neighbours, sorted."""
        self._latest: tuple[Cell | None, float, Array] = (None, 0.0, lags)
        self.lags, self.fixed, whole = lags, fixed, lags.dtype.kind in "iu"
        typical = unit_of_lags(lags)
        self.near_one = typical is None and len(lags) > 0 and lags[0] == 1
        self.unit = 1.0
        if fixed is None and not self.near_one and len(lags):
            self.unit = float(lags[len(lags) // 2])
        if fixed is not None and fixed < 0 and not whole:
            raise FitError(f"--rho {fixed:g} is negative, which needs whole-number times. Use 0 or more.")

    @cached_property
    def bounds(self) -> Sequence[tuple[float, float]]:  # type: ignore[override]
        if self.fixed is not None:
            return [(self.fixed, self.fixed)]
        return [(self._least_increasing(self.lags) if self.near_one else _LEAST_POSITIVE, ALMOST_ONE)]

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls(np.ones(1, dtype=int) if extent.condensed else extent.lags, fixed)

    @staticmethod
    def _least_increasing(lags: Array) -> float:
        """With gaps, the sum of rho ** lag turns upward again for negative rho. Stop before that."""
        counts = np.bincount(lags[lags < _LONG_LAG])
        if len(counts) == 2:  # no gaps
            return -0.999
        rho = np.linspace(0, -0.999, 112)
        slope = np.polynomial.polynomial.polyval(rho, counts[1:] * np.arange(1, len(counts)))
        return float(rho[np.logical_and.accumulate(slope > 0.05 * counts[1])][-1])

    def start(self) -> Array:
        low, high = self.bounds[0]
        return np.array([np.clip(0.5 if low > 0 else 0.0, low, high)])

    def at(self, lags: Array, rho: float, derivative: int = 0) -> Array:
        """The correlation at these lags, or a derivative in rho. Zero where the lag is zero."""
        return tabulated(partial(self._at, rho=rho, derivative=derivative), lags)

    def _at(self, lags: Array, rho: float, derivative: int) -> Array:
        if rho > 0:  # noqa: SIM108
            value = np.exp(lags * (np.log(rho) / self.unit))
        else:
            value = rho ** np.maximum(lags - derivative, 0.0)
        value[lags == 0] = 0
        for order in range(derivative):
            value *= (lags / self.unit - order) / (rho if rho > 0 else 1)
        return value

    def _since_last(self, chunk: Cell, rho: float) -> Array:
        """Each response's correlation with the one before. One evaluation asks for it several times."""
        if self._latest[:2] != (chunk, rho):
            self._latest = (chunk, rho, self.at(chunk.lags, rho))
        return self._latest[2]

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """z₁, and then (zₜ − r zₜ₋₁) / √(1 − r²), where r is the correlation with the response before."""
        r = rho[0] if chunk.gapless and self.unit == 1 else self._since_last(chunk, rho[0])[1:]
        white = np.empty_like(rows)
        later = white[..., 1:]
        np.multiply(rows[..., :-1], r, out=later)
        np.subtract(rows[..., 1:], later, out=later)
        later *= 1 / np.sqrt(1 - r * r)
        first = chunk.starts[:-1]
        white[..., first] = rows[..., first]
        return white

    def inverse(self, chunk: Cell, rho: Array) -> Inverse:
        """W'W, for the matrix W that whitens."""
        r = self._since_last(chunk, rho[0])
        diagonal = 1 / (1 - r * r)
        beside = -(r * diagonal)[1:]
        diagonal[:-1] -= r[1:] * beside
        return Inverse(diagonal, beside)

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
        if chunk.gapless and self.unit == 1:
            pairs = chunk.sizes - 1.0
            return (pairs * rho[0])[:, None], np.array([pairs.sum()])
        r = self._since_last(chunk, rho[0])
        slope = np.dot(r, chunk.lags) / (self.unit * rho[0]) if rho[0] else np.count_nonzero(chunk.lags == 1)
        return chunk.sum_by_subject(r)[:, None], np.array([slope])

    def report(self, params: Array) -> tuple[Array, Array]:
        values, slopes = params.copy(), np.eye(len(params))
        if self.unit != 1:
            values[-1] = params[-1] ** (1 / self.unit)
            slopes[-1, -1] = values[-1] / (params[-1] * self.unit)
        return values, slopes


class Unstructured(Correlation):
    """One parameter for each pair of times, and then one for each time: mean products of residuals over the scale.

    The usual working matrix has the pairs' values, and ones on its diagonal. Where the variances differ, that is
    far from the residuals' own matrix, and can be much worse than independence. The diagonal then moves from one
    to the variances.
    """

    name = "unstructured"
    has_simple_inverse = False
    MOST_TIMES = 50
    _LEAST_EIGENVALUE = 1e-3
    _HARMLESS = 0.75  # a unit diagonal stays while it misstates the variance of no contrast by more than this share

    def __init__(self, times: Array) -> None:
        self.times, m = times, len(times)
        earlier, later = np.triu_indices(m, 1)
        self.entries = np.append(earlier, np.arange(m)), np.append(later, np.arange(m))
        pairs = [f"rho[{s + 1},{t + 1}]" for s, t in zip(earlier, later, strict=True)]
        self.names = [*pairs, *(UNREPORTED for _ in times)]
        self.bounds = [UNBOUNDED for _ in self.names]

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls(extent.times)

    def start(self) -> Array:
        return np.eye(len(self.times))[self.entries]

    def _working(self, rho: Array) -> tuple[Array, float]:
        """The working matrix, and how far its diagonal has moved from one to the variances."""
        s, t = self.entries
        matrix = np.zeros((len(self.times), len(self.times)))
        matrix[s, t] = matrix[t, s] = rho
        variances = np.maximum(matrix.diagonal(), self._LEAST_EIGENVALUE)
        values, vectors = np.linalg.eigh(matrix)
        inverse_root = vectors / np.sqrt(np.maximum(values, self._LEAST_EIGENVALUE))
        misstated = float(np.linalg.norm(inverse_root.T * (1 - variances) @ inverse_root, 2))
        moved = 1 - (self._HARMLESS / max(misstated, self._HARMLESS)) ** 2
        np.fill_diagonal(matrix, 1 + moved * (variances - 1))
        return matrix, moved

    def _spectrum(self, rho: Array) -> tuple[Array, Array]:
        """The working correlations' eigenvalues, and their eigenvectors times the working standard deviations."""
        matrix = self._working(rho)[0]
        deviations = np.sqrt(matrix.diagonal())
        values, vectors = np.linalg.eigh(matrix / np.outer(deviations, deviations))
        return values, deviations[:, None] * vectors

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        values, vectors = self._spectrum(rho)
        # A negative eigenvalue shows how noisy the small ones are, so none is trusted below twice that.
        values = np.maximum(values, max(self._LEAST_EIGENVALUE, -2 * values[0]))
        grid = Grid(chunk, self.times)
        inverse = np.linalg.inv(grid.factors(vectors * values @ vectors.T))
        white = inverse[grid.patterns[1]] @ np.moveaxis(grid.pad(rows), 0, -1)
        return grid.unpad(np.moveaxis(white, -1, 0))

    def products(self, chunk: Cell, e: Array, rows: Array, slope: Array) -> tuple[Array, Array]:
        grid = Grid(chunk, self.times)
        s, t = self.entries
        table = grid.pad(e)
        change = table.T @ grid.pad(rows * slope)
        return table[:, s] * table[:, t], (change[:, s, t] + change[:, t, s]).T

    def expected(self, chunk: Cell, rho: Array) -> tuple[Array, Array]:
        present, (s, t) = Grid(chunk, self.times).present, self.entries
        both = present[:, s] * present[:, t]
        return both * rho, both.sum(axis=0)

    def report(self, params: Array) -> tuple[Array, Array]:
        """The correlations of the working matrix."""
        m, first = len(self.times), len(params) - len(self.names)
        matrix, moved = self._working(params[first:])
        s, t = np.triu_indices(m, 1)
        pairs, variances = first + np.arange(len(s)), matrix.diagonal()
        values, jacobian = params.copy(), np.eye(len(params))
        jacobian[pairs, pairs] = 1 / np.sqrt(variances[s] * variances[t])
        values[pairs] *= jacobian[pairs, pairs]
        for time in (s, t):
            jacobian[pairs, len(params) - m + time] = -moved * values[pairs] / (2 * variances[time])
        return values, jacobian

    def notes(self, rho: Array) -> list[str]:
        if self._spectrum(rho)[0][0] > 0:
            return []
        return [
            "The unstructured correlation is not positive definite, so a nearby matrix gave the weights. "
            "Compare the result with that of ar1 or exchangeable."
        ]


CORRELATIONS = {kind.name: kind for kind in (Correlation, Exchangeable, AR1, Unstructured)}

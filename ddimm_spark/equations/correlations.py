"""Working correlations, in NumPy. None but the unstructured one ever forms a matrix for a subject."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import diags_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import UNBOUNDED, UNREPORTED
from ddimm_spark.equations.cell import Cell, Grid
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import FitError

ALMOST_ONE = 1 - 1e-6

_FEW_STEPS = 8  # up to this typical lag, AR(1) is counted in single steps
_LONG_LAG = 64  # steps, beyond which a negative correlation has died away
_LEAST_POSITIVE = 1e-8


def unit_of_lags(lags: Mapping[float, int], whole: bool) -> float | None:
    """The median of the lags with these counts; None where it is a few whole steps, so that one step is the unit."""
    typical = _median(lags)
    return None if whole and typical <= _FEW_STEPS else typical


def _median(counts: Mapping[float, int]) -> float:
    values = sorted(counts)
    ranks = list(accumulate(counts[value] for value in values))
    return values[bisect_right(ranks, ranks[-1] // 2)] if values else 1.0


def tabulated(function: Callable[[Array], Array], lags: Array) -> Array:
    """A function of the lags, on its last axis. Whole-number lags repeat, so each is worked out once."""
    if lags.dtype.kind in "iu" and (most := int(lags.max(initial=0))) < lags.size // 4:
        return function(np.arange(most + 1.0)).take(lags, axis=-1)
    return function(lags)


class PairSums(NamedTuple):
    """The sums in the moment equations of a correlation. Each has a column or a row for each of its parameters."""

    products: Array  # each subject's sum of eₛeₜ over the parameter's pairs
    expected: Array  # and of their correlations
    expected_slopes: Array  # of the total of those, in the parameter


class Correlation:
    """Independence, and the base of the other structures.

    Arrays of responses have them on the last axis. A row counts as often as its `Cell.mass` says, in all but `whiten`.
    """

    name: ClassVar[str] = "independence"
    names: Sequence[str] = ()
    bounds: Sequence[tuple[float, float]] = ()
    unit = 1.0  # the lag at which the parameter is the correlation

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls()

    def start(self) -> Array:
        return np.array([min(max(0.0, low), high) for low, high in self.bounds])

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """Rows w with w @ w.T equal to the sum over subjects of rows @ inv(R) @ rows.T."""
        return rows

    def solve(self, chunk: Cell, rho: Array, values: Array) -> Array:
        """Give inv(R) v, for each subject's values v."""
        return chunk.mass * values

    def gram(self, chunk: Cell, rho: Array, left: Array, right: Array) -> Array:
        """X' diag(left) inv(R) diag(right) X."""
        return chunk.design.gram(chunk.mass * left * right)

    def deletions(
        self, chunk: Cell, rho: Array, lefts: Iterable[SplitMatrix], right: SplitMatrix
    ) -> Iterator[Deletions]:
        """Give each subject's L' inv(R) `right`, once for each matrix L in `lefts`. Sparse rows stay sparse."""
        return _by_response(chunk, lefts, right.scaled(chunk.mass))

    def partners(self, chunk: Cell, values: Array) -> Array:
        """For each response, the sum of the values of those that it is paired with."""
        return np.zeros_like(values)

    def pair_sums(self, chunk: Cell, rho: Array, e: Array) -> PairSums:
        return PairSums(np.zeros((chunk.n_subjects, 0)), np.zeros((chunk.n_subjects, 0)), np.zeros(0))

    def pair_slopes(self, chunk: Cell, e: Array, slope: Array, effects: Array) -> Array:
        """How the totals of the products change as e moves by each column of X times `slope`, and by each effect."""
        if not self.names:
            return np.zeros((0, chunk.n_columns + len(effects)))
        partners = self.partners(chunk, e)
        return np.append(chunk.design.total(slope * partners), effects @ partners)[None]

    def report(self, params: Array) -> tuple[Array, Array]:
        """`Equations.report` for parameters that end with this structure's."""
        return params, np.eye(len(params))

    def notes(self, rho: Array) -> list[str]:
        return []


def _by_response(chunk: Cell, lefts: Iterable[SplitMatrix], solved: SplitMatrix) -> Iterator[Deletions]:
    subject = chunk.subject
    return (Deletions.of(subject, left, solved) for left in lefts)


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
        """Give (z − z̄) / √(1 − rho) + z̄ / √(1 + (m − 1) rho)."""
        sizes = chunk.sizes
        within, of_mean = 1 / np.sqrt(1 - rho[0]), 1 / np.sqrt(1 + (sizes - 1) * rho[0])
        means = np.add.reduceat(rows, chunk.starts[:-1], axis=-1) / sizes
        return rows * within + np.repeat(means * (of_mean - within), sizes, axis=-1)

    def solve(self, chunk: Cell, rho: Array, values: Array) -> Array:
        """inv(R) = (I − s 11') / (1 − rho), with s = rho / (1 + (m − 1) rho)."""
        shrunk = np.repeat(self._shrinkage(chunk, rho[0]), chunk.sizes) * self._sums(chunk, values)
        return chunk.mass * (values - shrunk) / (1 - rho[0])

    def gram(self, chunk: Cell, rho: Array, left: Array, right: Array) -> Array:
        of_left = chunk.design.subject_totals(chunk.mass * left).scaled(self._shrinkage(chunk, rho[0]))
        between = of_left.cross(chunk.design.subject_totals(chunk.each_count * right))
        return (super().gram(chunk, rho, left, right) - between) / (1 - rho[0])

    def deletions(
        self, chunk: Cell, rho: Array, lefts: Iterable[SplitMatrix], right: SplitMatrix
    ) -> Iterator[Deletions]:
        within = 1 / (1 - rho[0])
        between = -within * self._shrinkage(chunk, rho[0])
        mass = chunk.mass
        sums_of_right = right.scaled(chunk.each_count).sums(chunk.starts)
        for by_response in _by_response(chunk, lefts, right.scaled(within * mass)):
            sums_of_left = by_response.left.scaled(mass).sums(chunk.starts).scaled(between)
            by_subject = Deletions.of(np.arange(chunk.n_subjects), sums_of_left, sums_of_right)
            yield Deletions.joined([by_response, by_subject])

    @staticmethod
    def _shrinkage(chunk: Cell, rho: float) -> Array:
        return rho / (1 + (chunk.responses_of_subjects - 1) * rho)

    @staticmethod
    def _sums(chunk: Cell, values: Array) -> Array:
        """For each response, its subject's sum."""
        return np.repeat(np.add.reduceat(chunk.each_count * values, chunk.starts[:-1], axis=-1), chunk.sizes, axis=-1)

    def partners(self, chunk: Cell, values: Array) -> Array:
        return chunk.mass * (self._sums(chunk, values) - values)

    def pair_sums(self, chunk: Cell, rho: Array, e: Array) -> PairSums:
        pairs = chunk.sum_by_subject(chunk.mass) * (chunk.responses_of_subjects - 1) / 2
        products = chunk.sum_by_subject(e * self.partners(chunk, e)) / 2
        return PairSums(products[:, None], pairs[:, None] * rho, np.array([pairs.sum()]))


class AR1(Correlation):
    """Correlation rho ** lag.

    Where lags are far from one step, the parameter solved for is the correlation at a typical
    lag (`unit`), which keeps the solver's steps in proportion whatever the units of time.
    """

    name = "ar1"
    names = ("rho",)

    def __init__(self, lags: Mapping[float, int], whole: bool, fixed: float | None) -> None:
        """`lags` counts those between neighbours, and `whole` says whether times are whole numbers."""
        self.lags, self.fixed = lags, fixed
        self.near_one = unit_of_lags(lags, whole) is None and 1 in lags
        if fixed is None and not self.near_one:
            self.unit = _median(lags)
        if fixed is not None and fixed < 0 and not whole:
            raise FitError(f"--rho {fixed:g} is negative, which needs whole-number times. Use 0 or more.")

    @cached_property
    def bounds(self) -> Sequence[tuple[float, float]]:  # type: ignore[override]
        if self.fixed is not None:
            return [(self.fixed, self.fixed)]
        return [(self._least_increasing(self.lags) if self.near_one else _LEAST_POSITIVE, ALMOST_ONE)]

    @classmethod
    def of(cls, extent: Extent, fixed: float | None) -> Correlation:
        return cls(extent.lags, extent.whole_times, fixed)

    @staticmethod
    def _least_increasing(lags: Mapping[float, int]) -> float:
        """With gaps, the sum of rho ** lag turns upward again for negative rho. Stop before that."""
        longest = int(max(lag for lag in lags if lag < _LONG_LAG))
        if longest == 1:  # no gaps
            return -0.999
        counts = np.array([lags.get(lag, 0) for lag in range(longest + 1)])
        rho = np.linspace(0, -0.999, 112)
        slope = np.polynomial.polynomial.polyval(rho, counts[1:] * np.arange(1, len(counts)))
        return float(rho[np.logical_and.accumulate(slope > 0.05 * counts[1])][-1])

    def start(self) -> Array:
        low, high = self.bounds[0]
        return np.array([min(max(0.5 if low > 0 else 0.0, low), high)])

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

    def whiten(self, chunk: Cell, rho: Array, rows: Array) -> Array:
        """z₁, and then (zₜ − r zₜ₋₁) / √(1 − r²), where r is the correlation with the response before."""
        r = self.at(chunk.lags, rho[0])
        return (rows - r * np.roll(rows, 1, axis=-1)) / np.sqrt(1 - r * r)

    def _inverse(self, chunk: Cell, rho: float) -> tuple[Array, Array]:
        """The diagonal of inv(R), and its entry between each response and the one before, from the whitening."""
        r = self.at(chunk.lags, rho)
        own = chunk.mass / (1 - r * r)
        return own + np.append((own * r * r)[1:], 0), -r * own

    def solve(self, chunk: Cell, rho: Array, values: Array) -> Array:
        diagonal, beside = self._inverse(chunk, rho[0])
        return diagonal * values + _of_neighbours(beside, values)

    def gram(self, chunk: Cell, rho: Array, left: Array, right: Array) -> Array:
        (diagonal, beside), rows = self._inverse(chunk, rho[0]), chunk.design.rows()
        later, earlier = rows[1:], rows[:-1]
        below = later.scaled(beside[1:] * left[1:] * right[:-1]).cross(earlier)
        above = below.T if left is right else earlier.scaled(beside[1:] * left[:-1] * right[1:]).cross(later)
        return chunk.design.gram(diagonal * left * right) + below + above

    def deletions(
        self, chunk: Cell, rho: Array, lefts: Iterable[SplitMatrix], right: SplitMatrix
    ) -> Iterator[Deletions]:
        diagonal, beside = self._inverse(chunk, rho[0])
        if right.sparse is None:
            solved = replace(right, dense=(diagonal * right.dense.T + _of_neighbours(beside, right.dense.T)).T)
        else:
            solved = right.mixed(diags_array([beside[1:], diagonal, beside[1:]], offsets=[-1, 0, 1], format="csr"))
        return _by_response(chunk, lefts, solved)

    def partners(self, chunk: Cell, values: Array) -> Array:
        return _of_neighbours(chunk.mass * (chunk.lags > 0), values)

    def pair_sums(self, chunk: Cell, rho: Array, e: Array) -> PairSums:
        products = chunk.sum_by_subject(e * self.partners(chunk, e)) / 2
        r, slope = (chunk.mass * self.at(chunk.lags, rho[0], derivative) for derivative in (0, 1))
        return PairSums(products[:, None], chunk.sum_by_subject(r)[:, None], np.array([slope.sum()]))

    def report(self, params: Array) -> tuple[Array, Array]:
        values = params.copy()
        slopes = np.eye(len(params))
        if self.unit != 1:
            values[-1] = params[-1] ** (1 / self.unit)
            slopes[-1, -1] = values[-1] / (params[-1] * self.unit)
        return values, slopes


def _of_neighbours(weights: Array, values: Array) -> Array:
    """The weighted sum of the values before and after. A weight is for a response and the one before it."""
    total = np.zeros(values.shape)
    total[..., 1:] = weights[1:] * values[..., :-1]
    total[..., :-1] += weights[1:] * values[..., 1:]
    return total


class Unstructured(Correlation):
    """One parameter for each pair of times, and then one for each time: mean products of residuals over the scale.

    The usual working matrix has the pairs' values, and ones on its diagonal. Where the variances differ, that is
    far from the residuals' own matrix, and can be much worse than independence. The diagonal then moves from one
    to the variances.
    """

    name = "unstructured"
    MOST_TIMES = 50
    _LEAST_EIGENVALUE = 1e-3
    _HARMLESS = 0.75  # a unit diagonal stays while it misstates the variance of no contrast by more than this share

    def __init__(self, times: Array) -> None:
        self.times = times
        m = len(times)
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

    def solve(self, chunk: Cell, rho: Array, values: Array) -> Array:
        eigenvalues, vectors = self._spectrum(rho)
        # A negative eigenvalue shows how noisy the small ones are, so none is trusted below twice that.
        eigenvalues = np.maximum(eigenvalues, max(self._LEAST_EIGENVALUE, -2 * eigenvalues[0]))
        grid = Grid(chunk, self.times)
        root = np.linalg.inv(grid.factors(vectors * eigenvalues @ vectors.T))
        solved = (root.mT @ root)[grid.patterns[1]] @ np.moveaxis(grid.pad(np.atleast_2d(values)), 0, -1)
        return chunk.mass * grid.unpad(np.moveaxis(solved, -1, 0)).reshape(values.shape)

    def gram(self, chunk: Cell, rho: Array, left: Array, right: Array) -> Array:
        rows = chunk.design.written_out()
        return rows * left @ self.solve(chunk, rho, rows * right).T

    def deletions(
        self, chunk: Cell, rho: Array, lefts: Iterable[SplitMatrix], right: SplitMatrix
    ) -> Iterator[Deletions]:
        return _by_response(chunk, lefts, SplitMatrix.of(self.solve(chunk, rho, right.toarray().T).T))

    def pair_sums(self, chunk: Cell, rho: Array, e: Array) -> PairSums:
        grid, (s, t) = Grid(chunk, self.times), self.entries
        both = grid.pad(chunk.mass)[:, s] * grid.present[:, t]
        return PairSums(grid.pad(chunk.mass * e)[:, s] * grid.pad(e)[:, t], both * rho, both.sum(axis=0))

    def pair_slopes(self, chunk: Cell, e: Array, slope: Array, effects: Array) -> Array:
        grid, (s, t) = Grid(chunk, self.times), self.entries
        change = grid.pad(chunk.mass * e).T @ grid.pad(np.vstack([chunk.design.written_out() * slope, effects]))
        return (change[:, s, t] + change[:, t, s]).T

    def report(self, params: Array) -> tuple[Array, Array]:
        """The correlations of the working matrix."""
        m = len(self.times)
        first = len(params) - len(self.names)
        matrix, moved = self._working(params[first:])
        s, t = np.triu_indices(m, 1)
        pairs = first + np.arange(len(s))
        variances = matrix.diagonal()
        values = params.copy()
        jacobian = np.eye(len(params))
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

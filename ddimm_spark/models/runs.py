"""The Gaussian shortcut: cross-products of [X, y] stand in for the data.

A run is a stretch of one subject's responses in one block, at consecutive times. Its
cross-products at lags 0 and 1, its two ends and its sums are all that independence,
exchangeable and AR(1) equations need. Runs are formed where the data are read, so only they
are shuffled, and the solver never returns to the responses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddimm_spark.models.base import Equations, Evaluation
from ddimm_spark.models.cell import CHUNK_VALUES, Array, Cell
from ddimm_spark.models.correlations import AR1, Correlation, Exchangeable
from ddimm_spark.models.least_squares import regress
from ddimm_spark.models.working import Tally, assemble, check_not_exact

_PER_RUN = ("subject", "begin", "length", "lag0", "lag1", "edges", "extremes")


def worthwhile(n_responses: int, n_runs: int, n_columns: int) -> bool:
    """Whether runs are long enough for their cross-products to be much smaller than the data."""
    return n_responses >= n_runs * max(48, 6 * (n_columns + 1))


@dataclass(frozen=True)
class Runs:
    subject: Array
    begin: Array  # the time of the first response
    length: Array
    lag0: Array
    lag1: Array  # plus its transpose
    edges: Array  # the first row, the last row and the sum of rows
    extremes: Array  # the least and the greatest outcome
    pilot: Array  # y is held as y - X @ pilot, or its square would drown the residuals

    @classmethod
    def of(cls, stretches: Cell, subject: Array, with_lag: bool) -> Runs:
        """Condense data in which each "subject" of the cell is one run."""
        starts, length, k = stretches.starts[:-1], stretches.sizes, len(stretches._columns) + 1
        sample = stretches._select(starts, slice(None, None, 1 + stretches.n_observations // 2000))
        rows = sample._linear(np.zeros(k - 1))
        pilot = regress(rows @ rows.T)
        lag0, lag1 = np.empty((len(starts), k, k)), np.zeros((len(starts), k * with_lag, k * with_lag))
        edges, extremes = np.empty((len(starts), 3, k)), np.empty((len(starts), 2))
        order = np.argsort(length, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(length[order])) + 1):
            m = int(length[alike[0]])
            columns = [sliding_window_view(c, m) for c in (*stretches._columns, stretches._y)]
            for batch in np.array_split(alike, min(len(alike), 1 + len(alike) * m * k // CHUNK_VALUES)):
                at = starts[batch]
                z = np.empty((k, len(batch), m))
                for row, column in zip(z, columns, strict=True):
                    row[:] = column[at[0] : at[-1] + 1 : m] if at[-1] - at[0] == m * (len(at) - 1) else column[at]
                extremes[batch, 0], extremes[batch, 1] = z[-1].min(axis=1), z[-1].max(axis=1)
                z[-1] -= (pilot @ z[:-1].reshape(k - 1, -1)).reshape(-1, m)
                if stretches.offset is not None:
                    z[-1] -= sliding_window_view(stretches.offset, m)[at]
                if stretches.weights is not None:
                    z *= np.sqrt(sliding_window_view(stretches.weights, m)[at], dtype=float)
                edges[batch] = np.stack([z[..., 0].T, z[..., -1].T, (z @ np.ones(m)).T], axis=1)
                z = z.transpose(1, 0, 2)
                lag0[batch] = z @ z.mT
                if with_lag:
                    lag1[batch] = z[..., 1:] @ z[..., :-1].mT
        begin = np.zeros(len(starts), dtype=np.int64) if stretches.time is None else stretches.time[starts]
        return cls(subject, begin.astype(np.int64), length, lag0, lag1 + lag1.mT, edges, extremes, pilot)

    def take(self, which: Array) -> Runs:
        return replace(self, **{name: getattr(self, name)[which] for name in _PER_RUN})

    def of_subjects(self, subject: Array) -> Runs:
        return replace(self, subject=subject)

    @classmethod
    def join(cls, parts: Sequence[Runs]) -> Runs:
        """All the runs about one pilot, sorted by subject and time."""
        pilot = max(parts, key=lambda part: int(part.length.sum())).pilot
        parts = [part._about(pilot) for part in parts]
        joined = cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_RUN}, pilot=pilot)
        return joined.take(np.lexsort((joined.begin, joined.subject)))

    def _about(self, pilot: Array) -> Runs:
        change = np.eye(len(pilot) + 1)
        change[:-1, -1] = self.pilot - pilot
        lag1 = change.T @ self.lag1 @ change if self.lag1.size else self.lag1
        return replace(self, lag0=change.T @ self.lag0 @ change, lag1=lag1, edges=self.edges @ change, pilot=pilot)

    def junctions(self) -> tuple[Array, Array]:
        """The runs that follow another of the same subject, and the lag across each join."""
        later = np.flatnonzero(self.subject[1:] == self.subject[:-1]) + 1
        return later, self.begin[later] - (self.begin + self.length - 1)[later - 1]


class RunEquations(Equations):
    """The same equations as Gaussian GEE on the responses themselves."""

    def __init__(self, runs: Runs, structure: str, fixed: float | None) -> None:
        self.runs = runs
        self.firsts = np.flatnonzero(np.diff(runs.subject, prepend=-1))
        self.sizes = self._by_subject(runs.length)
        self.n_observations, self.n_mean = int(self.sizes.sum()), len(runs.pilot)
        self.lag0 = self._by_subject(runs.lag0)
        self.correlation = Correlation()
        if structure == "exchangeable":
            self.correlation = Exchangeable(int(self.sizes.max()), fixed)
        elif structure == "ar1":
            self.correlation = AR1(np.ones(1, dtype=int), fixed)
        self.extra = ["scale", *self.correlation.names]

    def _by_subject(self, values: Array) -> Array:
        return values if len(self.firsts) == len(values) else np.add.reduceat(values, self.firsts)

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def start(self) -> Array:
        gram = self.lag0.sum(axis=0)
        shift = regress(gram)
        contrast = np.append(-shift, 1)
        variance = contrast @ gram @ contrast / self.n_observations
        check_not_exact(variance, max(np.mean(self.runs.extremes**2), 1e10 * gram[-1, -1] / self.n_observations))
        return np.concatenate([self.runs.pilot + shift, [variance], self.correlation.start()])

    def evaluate(self, params: Array) -> Evaluation:
        q = self.n_mean
        contrast = np.append(self.runs.pilot - params[:q], 1)  # e = [X, y] @ contrast
        plain = self.lag0 @ contrast
        moments, counts, slopes = [plain], [self.sizes], []
        white, gram = plain, self.lag0.sum(axis=0)
        if self.correlation.names:
            structure = self._ar1 if isinstance(self.correlation, AR1) else self._exchangeable
            white, gram, paired, expected, slope = structure(params[-1], contrast, plain, gram)
            moments, counts, slopes = [plain, paired / 2], [self.sizes, expected], [slope]
        tally = Tally(
            white[:, :q],
            gram[:q, :q],
            np.column_stack(counts),
            np.column_stack([moment @ contrast for moment in moments]),
            2 * np.array([moment[:, :q].sum(axis=0) for moment in moments]),
            np.array(slopes),
        )
        return assemble([tally], params[q])

    # With Z = [X, y], each structure returns: Z' inv(R) e for each subject; the total Z' inv(R) Z;
    # Z' (partners of e) and the sum of pair correlations for each subject; that sum's total derivative.

    def _exchangeable(self, rho: float, contrast: Array, plain: Array, gram: Array) -> tuple[Array, ...]:
        sums = self._by_subject(self.runs.edges[:, 2])
        shrink = (rho / (1 + (self.sizes - 1) * rho))[:, None]
        outer = sums * (sums @ contrast)[:, None]
        pairs = self.sizes * (self.sizes - 1) / 2
        white_gram = (gram - sums.T @ (shrink * sums)) / (1 - rho)
        return (plain - shrink * outer) / (1 - rho), white_gram, outer - plain, pairs * rho, pairs.sum()

    def _ar1(self, rho: float, contrast: Array, plain: Array, gram: Array) -> tuple[Array, ...]:
        assert isinstance(self.correlation, AR1)
        runs = self.runs
        first, last = runs.edges[:, 0], runs.edges[:, 1]
        later, lags = runs.junctions()
        r, before = np.zeros(len(first)), np.zeros_like(first)
        r[later], before[later] = self.correlation.at(lags, rho), last[later - 1]
        opening = (first - r[:, None] * before) / np.sqrt(1 - r * r)[:, None]

        # Whitening a run gives multiples of its lag-0 and lag-1 products, put right at its ends.
        a, b = 1 / (1 - rho**2), rho**2 / (1 - rho**2)
        ends = ((first, -a), (last, -b), (opening, 1.0))
        neighbours = runs.lag1 @ contrast
        per_run = sum(weight * z * (z @ contrast)[:, None] for z, weight in ends) - a * rho * neighbours
        white_gram = (a + b) * gram - a * rho * runs.lag1.sum(axis=0) + sum(weight * z.T @ z for z, weight in ends)
        paired = neighbours + first * (before @ contrast)[:, None] + before * (first @ contrast)[:, None]
        return (
            (a + b) * plain + self._by_subject(per_run),
            white_gram,
            self._by_subject(paired),
            self._by_subject((runs.length - 1) * rho + r),
            (runs.length - 1).sum() + self.correlation.at(lags, rho, 1).sum(),
        )

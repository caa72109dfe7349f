"""Gaussian GEE on cross-products: the same equations as on the responses themselves.

With Z = [X, y] and the contrast c = [−β, 1], the residuals are e = Z c, so every sum over them is a form in Z.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.correlations import AR1, Correlation
from ddimm_spark.equations.gaussian.cross_products import CrossProducts
from ddimm_spark.equations.solving import check_not_exact
from ddimm_spark.equations.tallies import Tally, assemble
from ddimm_spark.solver.matrices import regress

_DIGITS_LOST = 1e10  # cross-products lose twice the digits that data do


class _Weighted(NamedTuple):
    """What a working correlation R adds."""

    scores: Array  # Z' inv(R) e, for each subject
    gram: Array  # Z' inv(R) Z, in all
    paired: Array  # Z' (each response's partners' e), for each subject
    expected: Array  # the sum of the pairs' correlations, for each subject
    slope: float  # that sum's derivative in rho, in all


class CondensedEquations(Equations):
    is_linear = True

    def __init__(self, products: CrossProducts, correlation: Correlation) -> None:
        self.sums, self.pilot, self.correlation = products.sums, products.pilot, correlation
        self.sizes, self.gram = self.sums.length, self.sums.lag0.sum(axis=0)
        self.n_observations, self.n_mean = int(self.sizes.sum()), products.n_columns
        self.extra = ["scale", *correlation.names]
        if isinstance(correlation, AR1):
            follows, self.lags = products.gaps()
            self.first_stretches = np.flatnonzero(~follows)
            self.first = np.ascontiguousarray(products.stretches.first.T)
            self.last = np.ascontiguousarray(products.stretches.last.T)
            self.before = np.where(follows, np.roll(self.last, 1, axis=1), 0)
            self.neighbours = self.sizes - np.diff(self.first_stretches, append=len(follows))  # pairs within stretches

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def design_sums(self) -> Array:
        return self.sums.total[:, :-1]

    def start(self) -> Array:
        shift = regress(self.gram)
        contrast = np.append(-shift, 1)
        variance = contrast @ self.gram @ contrast / self.n_observations
        held = _DIGITS_LOST * self.gram[-1, -1] / self.n_observations
        check_not_exact(variance, max(np.mean(self.sums.extremes**2), held))
        rho = self.correlation.start()
        if isinstance(self.correlation, AR1) and self.neighbours.any():
            products = contrast @ self.sums.lag1.sum(axis=0) @ contrast / 2
            rho[0] = np.clip(products / (variance * self.neighbours.sum()), *self.correlation.bounds[0])
        return np.concatenate([self.pilot + shift, [variance], rho])

    def guess(self, beta: Array) -> Array:
        contrast = np.append(self.pilot - beta, 1)
        variance = contrast @ self.gram @ contrast / self.n_observations
        return np.concatenate([beta, [variance if variance > 0 else 1.0], self.correlation.start()])

    def evaluate(self, params: Array) -> Evaluation:
        """The residuals are [X, e] c with c = (pilot − β, 1), so every sum is linear or quadratic in c."""
        q = self.n_mean
        contrast = np.append(self.pilot - params[:q], 1)
        plain = self.sums.lag0 @ contrast
        scores, gram, moments, counts, slopes = plain, self.gram, [plain], [self.sizes], []
        if self.correlation.names:
            structure = self._ar1 if isinstance(self.correlation, AR1) else self._exchangeable
            weighted = structure(params[-1], contrast, plain)
            scores, gram, slopes = weighted.scores, weighted.gram, [weighted.slope]
            moments.append(weighted.paired / 2)
            counts.append(weighted.expected)
        tally = Tally(
            scores=scores[:, :q],
            sensitivity=gram[:q, :q],
            counts=np.column_stack(counts),
            moments=np.column_stack([moment @ contrast for moment in moments]),
            moment_slopes=2 * np.array([moment[:, :q].sum(axis=0) for moment in moments]),
            correlation_slopes=np.array(slopes),
        )
        return assemble([tally], scale=params[q])

    def _exchangeable(self, rho: float, contrast: Array, plain: Array) -> _Weighted:
        """inv(R) = (I − s 11') / (1 − rho), with s = rho / (1 + (m − 1) rho)."""
        totals, shrink = self.sums.total, (rho / (1 + (self.sizes - 1) * rho))[:, None]
        outer, pairs = totals * (totals @ contrast)[:, None], self.sizes * (self.sizes - 1) / 2
        return _Weighted(
            scores=(plain - shrink * outer) / (1 - rho),
            gram=(self.gram - totals.T @ (shrink * totals)) / (1 - rho),
            paired=outer - plain,
            expected=pairs * rho,
            slope=pairs.sum(),
        )

    def _ar1(self, rho: float, contrast: Array, plain: Array) -> _Weighted:
        """Within a stretch, Z' inv(R) Z = ((1 + rho²) lag0 − rho lag1) / (1 − rho²), put right at its two ends.

        Its first row is whitened instead against the last one before the gap, whose correlation with it is r.
        """
        assert isinstance(self.correlation, AR1)
        first, last, before, lag1 = self.first, self.last, self.before, self.sums.lag1

        def by_subject(values: Array) -> Array:
            return np.add.reduceat(values, self.first_stretches, axis=-1).T

        r = self.correlation.at(self.lags, rho)
        opening = (first - r * before) / np.sqrt(1 - r * r)
        a, b = 1 / (1 - rho**2), rho**2 / (1 - rho**2)
        ends, lagged = ((first, -a), (last, -b), (opening, 1.0)), lag1 @ contrast
        at_ends = by_subject(sum(z * (weight * contrast @ z) for z, weight in ends))  # type: ignore[arg-type]
        return _Weighted(
            scores=(a + b) * plain - a * rho * lagged + at_ends,
            gram=(a + b) * self.gram - a * rho * lag1.sum(axis=0) + sum(weight * (z @ z.T) for z, weight in ends),
            paired=lagged + by_subject(first * (contrast @ before) + before * (contrast @ first)),
            expected=self.neighbours * rho + by_subject(r),
            slope=self.neighbours.sum() + self.correlation.at(self.lags, rho, derivative=1).sum(),
        )

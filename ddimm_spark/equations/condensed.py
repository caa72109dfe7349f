"""Gaussian GEE on cross-products: the same equations as on the responses themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Array
from ddimm_spark.equations.correlations import AR1, Correlation
from ddimm_spark.equations.cross_products import Runs
from ddimm_spark.equations.least_squares import regress
from ddimm_spark.equations.working import Tally, assemble, check_not_exact


class RunEquations(Equations):
    is_linear = True

    def __init__(self, runs: Runs, correlation: Correlation) -> None:
        self.runs, self.sizes, self.correlation = runs, runs.spans.length, correlation
        self.n_observations, self.n_mean = int(self.sizes.sum()), len(runs.pilot)
        self.gram = runs.spans.lag0.sum(axis=0)
        if isinstance(correlation, AR1):
            follows, self.lags = runs.follows()
            self.heads = np.flatnonzero(~follows)
            self.first, self.last = np.ascontiguousarray(runs.ends.first.T), np.ascontiguousarray(runs.ends.last.T)
            self.before = np.roll(self.last, 1, axis=1) * follows
            self.steps = self.sizes - np.diff(self.heads, append=len(follows))  # each subject's pairs within runs
        self.extra = ["scale", *self.correlation.names]

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def design_sums(self) -> Array:
        return self.runs.spans.total[:, :-1]

    def start(self) -> Array:
        shift = regress(self.gram)
        contrast = np.append(-shift, 1)
        variance = contrast @ self.gram @ contrast / self.n_observations
        held = 1e10 * self.gram[-1, -1] / self.n_observations  # cross-products lose twice the digits that data do
        check_not_exact(variance, max(np.mean(self.runs.spans.extremes**2), held))
        rho = self.correlation.start()
        if isinstance(self.correlation, AR1) and self.steps.any():
            products = contrast @ self.runs.spans.lag1.sum(axis=0) @ contrast / 2
            rho[0] = np.clip(products / (variance * self.steps.sum()), *self.correlation.bounds[0])
        return np.concatenate([self.runs.pilot + shift, [variance], rho])

    def guess(self, beta: Array) -> Array:
        contrast = np.append(self.runs.pilot - beta, 1)
        variance = contrast @ self.gram @ contrast / self.n_observations
        return np.concatenate([beta, [variance if variance > 0 else 1.0], self.correlation.start()])

    def evaluate(self, params: Array) -> Evaluation:
        q = self.n_mean
        contrast = np.append(self.runs.pilot - params[:q], 1)  # e = Z @ contrast
        plain = self.runs.spans.lag0 @ contrast
        white, gram, moments, counts, slopes = plain, self.gram, [plain], [self.sizes], []
        if self.correlation.names:
            structure = self._ar1 if isinstance(self.correlation, AR1) else self._exchangeable
            white, gram, paired, expected, slope = structure(params[-1], contrast, plain)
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

    # Each structure returns: Z' inv(R) e for each subject; the total Z' inv(R) Z; Z' (partners of e)
    # and the sum of pair correlations for each subject; and that sum's total derivative.

    def _exchangeable(self, rho: float, contrast: Array, plain: Array) -> tuple[Array, ...]:
        sums, shrink = self.runs.spans.total, (rho / (1 + (self.sizes - 1) * rho))[:, None]
        outer, pairs = sums * (sums @ contrast)[:, None], self.sizes * (self.sizes - 1) / 2
        gram = (self.gram - sums.T @ (shrink * sums)) / (1 - rho)
        return (plain - shrink * outer) / (1 - rho), gram, outer - plain, pairs * rho, pairs.sum()

    def _ar1(self, rho: float, contrast: Array, plain: Array) -> tuple[Array, ...]:
        """Whitening a run gives multiples of its lag-0 and lag-1 products, put right at its two ends."""
        assert isinstance(self.correlation, AR1)
        first, last, before, lag1 = self.first, self.last, self.before, self.runs.spans.lag1

        def by_subject(values: Array) -> Array:
            return np.add.reduceat(values, self.heads, axis=-1).T

        r = self.correlation.at(self.lags, rho)
        opening = (first - r * before) / np.sqrt(1 - r * r)
        a, b = 1 / (1 - rho**2), rho**2 / (1 - rho**2)
        ends, neighbours = ((first, -a), (last, -b), (opening, 1.0)), lag1 @ contrast
        at_ends = by_subject(sum(z * (weight * contrast @ z) for z, weight in ends))  # type: ignore[arg-type]
        return (
            (a + b) * plain - a * rho * neighbours + at_ends,
            (a + b) * self.gram - a * rho * lag1.sum(axis=0) + sum(weight * (z @ z.T) for z, weight in ends),
            neighbours + by_subject(first * (contrast @ before) + before * (contrast @ first)),
            self.steps * rho + by_subject(r),
            self.steps.sum() + self.correlation.at(self.lags, rho, 1).sum(),
        )

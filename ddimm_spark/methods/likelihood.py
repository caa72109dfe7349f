"""Gaussian maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell, Grid
from ddimm_spark.equations.correlations import AR1, CORRELATIONS, Correlation
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.least_squares import mean_square
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.methods.gee import independence_gee

_MOST_TIMES = 30


@dataclass(frozen=True)
class Likelihood(Model):
    """The full Gaussian likelihood. Linear in block length, except for an unstructured covariance."""

    name = "likelihood"

    family: str = model.family_option("gaussian")
    correlation: str = model.correlation_option()
    rho: float | None = model.rho_option()

    def needs(self) -> Needs:
        if self.correlation == "unstructured":
            return Needs(order=True, times=_MOST_TIMES, memory=8)
        return Needs(order=self.correlation == "ar1")

    def starter(self) -> Model:
        return independence_gee(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        if self.correlation == "unstructured":
            return _Unstructured(cell, scope)
        return _Structured(cell, CORRELATIONS[self.correlation].of(scope.extent, self.rho))


class _Likelihood(Equations):
    """The sensitivity is the expected information, with the mean's equations free of the scale."""

    is_linear = True
    is_gradient = False

    def __init__(self, cell: Cell) -> None:
        self.cell, self.n_observations, self.n_mean = cell, cell.n_observations, cell.n_columns

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        assert last.objective is not None
        weights = 0.0 if self.cell.weights is None else np.log(self.cell.weights, dtype=float).sum()
        return {"log_likelihood": float(last.objective + (weights - self.n_observations * np.log(2 * np.pi)) / 2)}


class _Structured(_Likelihood):
    def __init__(self, cell: Cell, correlation: Correlation) -> None:
        super().__init__(cell)
        self.correlation = correlation
        self.extra = ["scale", *correlation.names]

    def guess(self, beta: Array) -> Array:
        return np.concatenate([beta, [mean_square(self.cell, beta)], self.correlation.start()])

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.correlation.report(params)

    def evaluate(self, params: Array) -> Evaluation:
        """The log-likelihood is −(e' inv(R) e / scale + m log(scale) + log det R) / 2 for each subject."""
        q = self.n_mean
        scale = params[q]
        rho = params[q + 1 :]
        scores = []
        information = np.zeros((len(params), len(params)))
        objective = 0.0
        for chunk in self.cell.chunks:
            rows = chunk.residual_rows(params[:q])
            white = self.correlation.whiten(chunk, rho, rows)
            sums = np.add.reduceat(white * white[-1], chunk.starts[:-1], axis=1)
            squares = sums[-1] / scale
            columns = [*sums[:-1], (squares - chunk.sizes) / (2 * scale)]
            information[:q, :q] += white[:-1] @ white[:-1].T
            information[q, q] += chunk.n_observations / (2 * scale**2)
            objective -= (squares.sum() + chunk.n_observations * np.log(scale)) / 2
            if len(rho):
                terms = self._ar1 if isinstance(self.correlation, AR1) else self._exchangeable
                score, of_rho, cross, log_det = terms(chunk, rho[0], rows[-1] / np.sqrt(scale))
                columns.append(score)
                information[q:, q:] += np.array([[0, cross / scale], [cross / scale, of_rho]])
                objective -= log_det / 2
            scores.append(np.column_stack(columns))
        return Evaluation.of(np.concatenate(scores), information, objective=objective)

    # For residuals e of unit variance, each structure returns the subjects' scores for rho,
    # its information, its information with the log scale, and the log determinant of R.

    def _ar1(self, chunk: Cell, rho: float, e: Array) -> tuple[Array, float, float, float]:
        assert isinstance(self.correlation, AR1)
        r, slope = (self.correlation.at(chunk.lags, rho, order) for order in (0, 1))
        rest = 1 - r * r
        before = np.roll(e, 1)
        innovation = e - r * before
        score = slope / rest * (r * (1 - innovation**2 / rest) + innovation * before)
        of_rho = np.sum(slope**2 * (1 + r * r) / rest**2)
        return chunk.sum_by_subject(score), of_rho, -np.sum(slope * r / rest), np.log(rest).sum()

    def _exchangeable(self, chunk: Cell, rho: float, e: Array) -> tuple[Array, float, float, float]:
        others = chunk.sizes - 1
        large, small = 1 + others * rho, 1 - rho  # the eigenvalues of R
        between = chunk.sum_by_subject(e) ** 2 / chunk.sizes
        within = chunk.sum_by_subject(e * e) - between
        score = (others * (between / large - 1) / large - (within / small - others) / small) / 2
        of_rho = np.sum((others / large) ** 2 + others / small**2) / 2
        cross = np.sum(others / large - others / small) / 2
        return score, of_rho, cross, np.sum(np.log(large) + others * np.log(small))


class _Unstructured(_Likelihood):
    """A variance for each time and a covariance for each pair."""

    def __init__(self, cell: Cell, scope: Scope) -> None:
        super().__init__(cell)
        self.times = scope.extent.times
        self.entries = np.triu_indices(len(self.times))
        self.extra = [f"covariance[{s + 1},{t + 1}]" for s, t in zip(*self.entries, strict=True)]
        self.grids = [(chunk, Grid(chunk, self.times)) for chunk in cell.chunks]

    def guess(self, beta: Array) -> Array:
        return np.append(beta, mean_square(self.cell, beta) * np.eye(len(self.times))[self.entries])

    def evaluate(self, params: Array) -> Evaluation:
        """With precision P and a = P e, the score for entry (s, t) is aₛaₜ − Pₛₜ, halved on the diagonal.

        Its information with entry (u, v) is PₛᵤPₜᵥ + PₛᵥPₜᵤ, halved likewise. Subjects with the same times share P.
        """
        q, m, (s, t) = self.n_mean, len(self.times), self.entries
        covariance = np.zeros((m, m))
        covariance[s, t] = covariance[t, s] = params[q:]
        variance = covariance.diagonal().mean()  # frees the mean's equations of the scale
        half = np.where(s == t, 0.5, 1.0)
        scores = []
        gram = np.zeros((q, q))
        fourth = np.zeros((m * m, m * m))
        objective = 0.0
        for chunk, grid in self.grids:
            seen, which = grid.patterns
            factors = grid.factors(covariance)
            counts = np.bincount(which)
            inverse = np.linalg.inv(factors) * seen[:, None, :]
            precision = inverse.mT @ inverse
            z = np.moveaxis(grid.pad(chunk.residual_rows(params[:q])), 0, -1)
            weighted = precision[which] @ z
            products = z.mT @ weighted
            a = weighted[..., -1]
            of_entries = half * (a[:, s] * a[:, t] - precision[:, s, t][which])
            scores.append(np.hstack([variance * products[:, :q, -1], of_entries]))
            gram += variance * products[:, :q, :q].sum(axis=0)
            flat = precision.reshape(len(seen), -1)
            fourth += flat.T @ (counts[:, None] * flat)
            objective -= products[:, -1, -1].sum() / 2 + counts @ np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)
        moments = fourth.reshape(m, m, m, m)
        u = s[:, None]
        v = t[:, None]
        information = np.outer(half, half) * (moments[u, s, v, t] + moments[u, t, v, s])
        return Evaluation.of(np.concatenate(scores), scipy.linalg.block_diag(gram, information), objective=objective)

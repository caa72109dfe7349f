"""Equations of the form left' inv(R) e = 0, with moment equations for the scale and R.

GEE, Huber and quantile regression differ only in the residual e.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation


class Shape(NamedTuple):
    """One further parameter on which the residuals depend. Derivatives carry a minus sign."""

    score: Array  # its equation, a term a response
    slope: Array  # that term's derivative in the linear predictor
    curvature: float  # the summed equation's derivative in the parameter
    effect: Array  # the residual's derivative in the parameter
    moves_mean: bool  # whether the expected equations for the mean depend on it


class Residuals(NamedTuple):
    rows: Array  # the left factor's rows, then e
    slope: Array  # minus e's derivative in the linear predictor, relative to the left factor
    gain: Array | None = None  # the same for the sensitivity of the mean's equations; None is one
    shape: Shape | None = None
    objective: float | None = None


class Tally(NamedTuple):
    """What some subjects add to the equations. Derivatives are in the mean (and shape), negated."""

    scores: Array  # per subject: the mean's equations, then the shape's
    sensitivity: Array
    counts: Array  # per subject: responses, then the expected pair products at unit scale
    moments: Array  # per subject: the sum of squares, then the pair products
    moment_slopes: Array
    correlation_slopes: Array
    objective: float | None = None


def assemble(tallies: Sequence[Tally], scale: float) -> Evaluation:
    """Parameters: the mean, perhaps a shape, the scale, the correlation.

    The last two solve Σ (e² − scale) = 0 over responses, and Σ (eₛeₜ − scale × correlation) = 0 over pairs.
    """
    scores = np.concatenate([tally.scores for tally in tallies])
    counts = np.concatenate([tally.counts for tally in tallies])
    moments = np.concatenate([tally.moments for tally in tallies])
    q, totals = scores.shape[1], counts.sum(axis=0)
    size = q + len(totals)
    stepping = np.zeros((size, size))
    stepping[:q, :q] = sum(t.sensitivity for t in tallies)
    stepping[q:, q] = totals
    on_diagonal = np.arange(q + 1, size)
    mean_square = moments[:, 0].sum() / totals[0]
    stepping[on_diagonal, on_diagonal] = mean_square * sum(t.correlation_slopes for t in tallies)
    # Far from the root, the moments' slope in the mean would mislead the solver.
    sensitivity = stepping.copy()
    sensitivity[q:, :q] = sum(t.moment_slopes for t in tallies)
    objective = None if tallies[0].objective is None else sum(t.objective or 0.0 for t in tallies)
    return Evaluation(np.hstack([scores, moments - scale * counts]), sensitivity, objective, stepping)


class WorkingEquations(Equations):
    def __init__(self, cell: Cell, correlation: Correlation, extra: Sequence[str] = ("scale",)) -> None:
        """`extra` names the shape, if there is one, and the scale."""
        self.cell, self.correlation = cell, correlation
        self.n_observations, self.n_mean = cell.n_observations, cell.n_columns
        self.scale_at = self.n_mean + len(extra) - 1
        self.extra = [*extra, *correlation.names]

    @abstractmethod
    def residuals(self, chunk: Cell, params: Array) -> Residuals: ...

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.correlation.report(params)

    def notes(self, params: Array) -> list[str]:
        return self.correlation.notes(params[self.scale_at + 1 :])

    def evaluate(self, params: Array) -> Evaluation:
        rho = params[self.scale_at + 1 :]
        tallies = [self._tally(chunk, self.residuals(chunk, params), rho) for chunk in self.cell.chunks]
        return assemble(tallies, params[self.scale_at])

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        rho, found = params[self.scale_at + 1 :], []
        for chunk in self.cell.of_subjects(chosen).chunks:
            residuals = self.residuals(chunk, params)
            left = right = self.correlation.whiten(chunk, rho, residuals.rows[:-1])
            if residuals.gain is not None:
                right = self.correlation.whiten(chunk, rho, residuals.rows[:-1] * residuals.gain)
            found.append(chunk.products_by_subject(left, right))
        return np.concatenate(found)

    def _tally(self, chunk: Cell, residuals: Residuals, rho: Array) -> Tally:
        """Whitened, a subject's score left' inv(R) e is a plain sum over its responses."""
        rows, slope, gain, shape, objective = residuals
        left, e = rows[:-1], rows[-1]
        white = self.correlation.whiten(chunk, rho, rows)
        white_left = white[:-1]
        right = white_left if gain is None else self.correlation.whiten(chunk, rho, left * gain)
        sensitivity = white_left @ right.T
        scores = chunk.subject_totals(white_left * white[-1])
        movers = left
        if shape is not None:
            on_mean = np.zeros((len(left), 1))
            if shape.moves_mean:
                on_mean = white_left @ self.correlation.whiten(chunk, rho, shape.effect[None]).T
            sensitivity = np.block([[sensitivity, on_mean], [left @ shape.slope, shape.curvature]])
            scores = np.column_stack([scores, chunk.sum_by_subject(shape.score)])
            movers, slope = np.vstack([left * slope, shape.effect]), np.ones(1)
        products, product_slopes = self.correlation.products(chunk, e, movers, slope)
        expected, correlation_slopes = self.correlation.expected(chunk, rho)
        return Tally(
            scores=scores,
            sensitivity=sensitivity,
            counts=np.column_stack([chunk.sizes, expected]),
            moments=np.column_stack([chunk.sum_by_subject(e * e), products]),
            moment_slopes=np.vstack([2 * (movers @ (slope * e)), product_slopes]),
            correlation_slopes=correlation_slopes,
            objective=objective,
        )


class CautiousEquations(WorkingEquations):
    """For residuals with kinks: the solver gets a safe slope, and inference the true one, while `final` is set."""

    final = False

    @contextmanager
    def _for_inference(self) -> Iterator[None]:
        self.final = True
        try:
            yield
        finally:
            self.final = False

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        with self._for_inference():
            return self.evaluate(params)

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        with self._for_inference():
            return super().subject_sensitivities(params, last, chosen, count)

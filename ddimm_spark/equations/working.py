"""Equations of the form X' diag(factor) inv(R) e = 0, with moment equations for the scale and R.

GEE, Huber and quantile regression differ only in the residual e. The parameters are the mean's, perhaps a shape, the
scale and the correlation's. The last two solve Σ (e² − scale) = 0 over responses, and over pairs
Σ (eₛeₜ − scale × correlation) = 0.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import RowwiseEquations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation


class Shape(NamedTuple):
    """One further parameter on which the residuals depend. Derivatives carry a minus sign."""

    score: Array  # its equation, a term a response
    slope: Array  # that term's derivative in the linear predictor
    curvature: Array  # and in the parameter
    effect: Array  # the residual's derivative in the parameter
    moves_mean: bool  # whether the expected equations for the mean depend on it


class Residuals(NamedTuple):
    """The residuals and what goes with them, for each response. Slopes are minus the derivative in η."""

    factor: Array
    e: Array
    slope: Array  # of e
    expected_slope: Array  # what stands for that in the sensitivity of the mean's equations
    shape: Shape | None = None
    objective: Array | None = None
    within: Array | float = 0.0  # what a row's spread about its mean adds to e²
    within_slope: Array | float = 0.0


def evaluate_chunk(chunk: Cell, residuals: Residuals, correlation: Correlation, scale: float, rho: Array) -> Evaluation:
    """Define the equations. For GEE, kernel/gee.h computes the same.

    The sensitivity's diagonal for the correlation is still to be multiplied by the scale.
    """
    design, mass, shape, (factor, e) = chunk.design, chunk.mass, residuals.shape, residuals[:2]
    p = chunk.n_columns
    squares = mass * (e * e + residuals.within)
    effects = np.zeros((0, len(e))) if shape is None else shape.effect[None]
    q = p + len(effects)
    pairs = correlation.pair_sums(chunk, rho, e)

    others = [chunk.sum_by_subject(squares - scale * mass), pairs.products - scale * pairs.expected]
    if shape is not None:
        others.insert(0, chunk.sum_by_subject(mass * shape.score))
    scores = design.subject_totals(factor * correlation.solve(chunk, rho, e)).beside(np.column_stack(others))

    sensitivity = np.zeros((scores.width, scores.width))
    sensitivity[:p, :p] = correlation.gram(chunk, rho, factor, residuals.expected_slope)
    if shape is not None:
        sensitivity[p, :q] = np.append(design.total(mass * shape.slope), mass @ shape.curvature)
        if shape.moves_mean:
            sensitivity[:p, p] = design.total(factor * correlation.solve(chunk, rho, shape.effect))
    sensitivity[q, :p] = design.total(mass * (2 * e * residuals.slope + residuals.within_slope))
    sensitivity[q, p:q] = 2 * effects @ (mass * e)
    sensitivity[q:, q] = np.append(mass.sum(), pairs.expected.sum(axis=0))
    sensitivity[q + 1 :, :q] = correlation.pair_slopes(chunk, e, residuals.slope, effects)
    sensitivity[q + 1 :, q + 1 :] = np.diag(pairs.expected_slopes)

    objective = None if residuals.objective is None else float(mass @ residuals.objective)
    return Evaluation.of(scores, sensitivity, objective=objective, squared_residuals=float(squares.sum()))


class WorkingEquations(RowwiseEquations):
    def __init__(self, cell: Cell, correlation: Correlation, extra: Sequence[str] = ("scale",)) -> None:
        """`extra` names the shape, if there is one, and the scale."""
        self.cell, self.correlation = cell, correlation
        self.n_observations, self.n_mean = cell.n_responses, cell.n_columns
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
        return self._scaled(params, self._evaluate_unscaled(params))

    def _scaled(self, params: Array, evaluation: Evaluation) -> Evaluation:
        """Put in the scale, and give steps a matrix without the slopes that mislead far from the root."""
        assert evaluation.squared_residuals is not None
        q = self.scale_at
        sensitivity = evaluation.sensitivity
        stepping = sensitivity.copy()
        stepping[q:, :q] = 0
        stepping[q + 1 :, q + 1 :] *= evaluation.squared_residuals / sensitivity[q, q]
        sensitivity[q + 1 :, q + 1 :] *= params[q]
        return replace(evaluation, stepping=stepping)

    def _evaluate_unscaled(self, params: Array) -> Evaluation:
        scale = params[self.scale_at]
        rho = params[self.scale_at + 1 :]
        chunks = [
            evaluate_chunk(chunk, self.residuals(chunk, params), self.correlation, scale, rho)
            for chunk in self.cell.chunks
        ]
        return Evaluation.of_chunks(chunks)

    def terms(self, params: Array, chunk: Cell, weightings: Sequence[Array]) -> Iterator[Deletions]:
        residuals = self.residuals(chunk, params)
        x = chunk.design.rows()
        lefts = (x.scaled(weights * residuals.factor) for weights in weightings)
        return self.correlation.deletions(chunk, params[self.scale_at + 1 :], lefts, x.scaled(residuals.expected_slope))


class CautiousEquations(WorkingEquations):
    """Equations whose residuals have kinks. The solver gets a safe slope, and inference the true one."""

    final = False

    def evaluate(self, params: Array) -> Evaluation:
        """Evaluate without Σe². These scores' variance is no multiple of A, so it cannot measure a step."""
        return replace(super().evaluate(params), squared_residuals=None)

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

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        with self._for_inference():
            return super().deletions(params, last, chosen, count)

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        with self._for_inference():
            return super().shares(params, last, inverse)

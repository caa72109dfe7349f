"""Equations of the form left' inv(R) e = 0, with moment equations for the scale and R.

GEE, Huber and quantile regression differ only in the residual e.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.correlations import Correlation
from ddimm_spark.errors import NoRootError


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
    """Parameters: the mean, perhaps a shape, the scale, the correlation."""
    scores, counts, moments = (
        np.concatenate(part) for part in zip(*((t[0], t[2], t[3]) for t in tallies), strict=True)
    )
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


def check_not_exact(mean_square: float, of_outcome: float) -> None:
    if mean_square <= 1e-24 * of_outcome:
        raise NoRootError(
            "the formula fits every response exactly, so no error can be estimated. "
            "Remove the term that gives the outcome away."
        )


class WorkingEquations(Equations):
    def __init__(self, cell: Cell, correlation: Correlation, extra: Sequence[str] = ("scale",)) -> None:
        """`extra` names the shape, if there is one, and the scale."""
        self.cell, self.correlation = cell, correlation
        self.n_observations, self.n_mean = cell.n_observations, len(cell._columns)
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
        tallies = [self._tally(chunk, self.residuals(chunk, params), rho) for chunk in self.cell._chunks]
        return assemble(tallies, params[self.scale_at])

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        rho, found = params[self.scale_at + 1 :], []
        for chunk in (self.cell if len(chosen) == self.cell.n_subjects else self.cell._subjects(chosen))._chunks:
            residuals = self.residuals(chunk, params)
            left = right = self.correlation.whiten(chunk, rho, residuals.rows[:-1])
            if residuals.gain is not None:
                right = self.correlation.whiten(chunk, rho, residuals.rows[:-1] * residuals.gain)
            found.append(chunk._products_by_subject(left, right))
        return np.concatenate(found)

    def _tally(self, chunk: Cell, residuals: Residuals, rho: Array) -> Tally:
        rows, slope, gain, shape, objective = residuals
        left, e = rows[:-1], rows[-1]
        white = self.correlation.whiten(chunk, rho, rows)
        white_left = white[:-1]
        right = white_left if gain is None else self.correlation.whiten(chunk, rho, left * gain)
        sensitivity = white_left @ right.T
        scores = np.add.reduceat(white_left * white[-1], chunk.starts[:-1], axis=1).T
        movers = left
        if shape is not None:
            effect = self.correlation.whiten(chunk, rho, shape.effect[None]).T * shape.moves_mean
            sensitivity = np.block([[sensitivity, white_left @ effect], [left @ shape.slope, shape.curvature]])
            scores = np.column_stack([scores, chunk.sum_by_subject(shape.score)])
            movers, slope = np.vstack([left * slope, shape.effect]), np.ones(1)
        products, product_slopes = self.correlation.products(chunk, e, movers, slope)
        expected, correlation_slopes = self.correlation.expected(chunk, rho)
        return Tally(
            scores,
            sensitivity,
            np.column_stack([chunk.sizes, expected]),
            np.column_stack([chunk.sum_by_subject(e * e), products]),
            np.vstack([2 * (movers @ (slope * e)), product_slopes]),
            correlation_slopes,
            objective,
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

"""Equations of the form left' inv(R) e = 0, with moment equations for the scale and R.

GEE, Huber and quantile regression differ only in the residual e.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations import tallies
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import AR1, Correlation
from ddimm_spark.equations.curves.cells import CurveCell
from ddimm_spark.equations.designs.base import Design
from ddimm_spark.equations.tallies import Residuals, Tally


class WorkingEquations(Equations):
    def __init__(self, cell: Cell, correlation: Correlation, extra: Sequence[str] = ("scale",)) -> None:
        """`extra` names the shape, if there is one, and the scale."""
        self.cell, self.correlation = cell, correlation
        self.n_observations, self.n_mean = cell.n_responses, cell.n_columns
        self.scale_at = self.n_mean + len(extra) - 1
        self.extra = [*extra, *correlation.names]

    @abstractmethod
    def residuals(self, chunk: Cell, beta: Array, extra: Array) -> Residuals:
        """`extra` has the parameters that follow the mean's."""

    def design_residuals(self, chunk: Cell, design: Design, params: Array) -> Residuals:
        """Their left factor has one row, by which the design is to be multiplied."""
        plain = chunk.with_predictor(design.times(params[: self.n_mean]))
        return self.residuals(plain, np.zeros(1), params[self.n_mean :]).sampled(chunk.sampling)

    def kappa(self, chunk: Cell, design: Design, params: Array) -> Array | None:
        """How fast the link flattens at each response, for the bands of curves. None unless it is S-shaped."""
        return None

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.correlation.bounds

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.correlation.report(params)

    def notes(self, params: Array) -> list[str]:
        return self.correlation.notes(params[self.scale_at + 1 :])

    def evaluate(self, params: Array) -> Evaluation:
        return tallies.assemble([self._tally(chunk, params) for chunk in self.cell.chunks], params[self.scale_at])

    def total(self, params: Array) -> Array:
        if not self.correlation.has_simple_inverse:
            return super().total(params)
        scale, rho, total = params[self.scale_at], params[self.scale_at + 1 :], np.zeros(len(params))
        for chunk in self.cell.chunks:
            design = chunk.design()
            residuals = self.design_residuals(chunk, design, params)
            total += tallies.total_of(chunk, design, residuals, self.correlation, rho, scale)
        return total

    def _tally(self, chunk: Cell, params: Array) -> Tally:
        rho = params[self.scale_at + 1 :]
        if self._has_cheap_design(chunk):
            design = chunk.design()
            return tallies.of_design(chunk, design, self.design_residuals(chunk, design, params), self.correlation, rho)
        return tallies.of_rows(chunk, self._written_out(chunk, params), self.correlation, rho)

    def _has_cheap_design(self, chunk: Cell) -> bool:
        """Whether products with the design cost less than writing it out and whitening it."""
        if not self.correlation.has_simple_inverse:
            return False
        if isinstance(chunk, CurveCell):
            return True
        least_share = 1 / 2 if isinstance(self.correlation, AR1) else 0  # AR(1) needs two grams
        return bool(chunk.is_subject_level.mean() > least_share)

    def _written_out(self, chunk: Cell, params: Array) -> Residuals:
        return self.residuals(chunk, params[: self.n_mean], params[self.n_mean :]).sampled(chunk.sampling)

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        rho, found = params[self.scale_at + 1 :], []
        for chunk in self.cell.of_subjects(chosen).chunks:
            residuals = self._written_out(chunk, params)
            left = right = self.correlation.whiten(chunk, rho, residuals.rows[:-1])
            if residuals.gain is not None:
                right = self.correlation.whiten(chunk, rho, residuals.rows[:-1] * residuals.gain)
            found.append(chunk.products_by_subject(left, right))
        return np.concatenate(found)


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

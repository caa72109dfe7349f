"""The equations of GEE."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.gee import CompiledGee
from ddimm_spark.equations.kernel.loading import library
from ddimm_spark.equations.least_squares import mean_square
from ddimm_spark.equations.working import Residuals, Shape, WorkingEquations


class PearsonEquations(WorkingEquations):
    """Σ Dᵢ' inv(Vᵢ) (yᵢ − μᵢ) = 0. The sensitivity of these equations for the mean is the expected one."""

    def __init__(self, cell: Cell, family: Family, correlation: Correlation) -> None:
        super().__init__(cell, correlation, ("alpha", "scale") if family.estimates_alpha else ("scale",))
        self.family = family
        self.free_scale = self.scale_at
        self.is_linear = family.is_linear
        self.can_separate = not family.is_linear
        self.is_curved_as_skewed = family.link.unitless and family.name != "gaussian" and not family.can_reach_edge

    def bounds(self) -> Sequence[tuple[float, float]]:
        if self.family.estimates_alpha:
            return [(0.0, np.inf), (-np.inf, np.inf), *super().bounds()]
        return super().bounds()

    def guess(self, beta: Array) -> Array:
        alpha = [0.0] if self.family.estimates_alpha else []
        scale = mean_square(self.cell, beta) if self.is_linear else 1.0
        return np.concatenate([beta, alpha, [scale], self.correlation.start()])

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        """e = (y − μ) / √v, and the factor is μ' / √v, where v is the variance function over the weight."""
        mean, gradient = self.family.link.inverse(chunk.predictor(params[: self.n_mean]))
        variance, variance_slope = self.family.variance(mean, self._alpha(params))
        root = np.sqrt((1 if chunk.weights is None else chunk.weights) / variance)
        error = chunk.outcome - mean
        factor = gradient * root
        log_slope = variance_slope / variance
        residuals = Residuals(factor, error * root, factor * (1 + error * log_slope / 2), expected_slope=factor)
        if chunk.spread is not None:
            within = chunk.spread * root * root
            residuals = residuals._replace(within=within, within_slope=within * gradient * log_slope)
        if not self.family.estimates_alpha:
            return residuals
        share = mean * mean / variance  # the derivative of log v in alpha
        shape = Shape(
            score=share * (residuals.e**2 - 1),
            slope=share * gradient * log_slope,
            curvature=share * share,
            effect=residuals.e * share / 2,
            moves_mean=False,
        )
        return residuals._replace(shape=shape)

    def _scaled(self, params: Array, evaluation: Evaluation) -> Evaluation:
        evaluation = super()._scaled(params, evaluation)
        if self.family.estimates_alpha:  # far from the root, alpha's slope in the mean would mislead the solver
            evaluation.safe_sensitivity[self.n_mean, : self.n_mean] = 0
        return evaluation

    def evaluate_with_shares(self, params: Array, inverse: Array) -> Evaluation:
        return self._scaled(params, self._evaluate_unscaled(params, inverse))

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        if last.shares is None and self._is_compiled:
            last = self._evaluate_unscaled(params, inverse)
        return super().shares(params, last, inverse) if last.shares is None else last.shares

    def event_ratios(self, params: Array, chunk: Cell) -> list[Array]:
        if not self.can_separate:
            return []
        return self.family.event_ratios(chunk.y, self.family.link.inverse(chunk.predictor(params[: self.n_mean]))[0])

    @property
    def _is_compiled(self) -> bool:
        return library() is not None and self.correlation.name in structs.CORRELATIONS

    @cached_property
    def _compiled(self) -> CompiledGee:
        return CompiledGee(self.family, self.correlation.name)

    def _evaluate_unscaled(self, params: Array, inverse: Array | None = None) -> Evaluation:
        if not self._is_compiled:
            return super()._evaluate_unscaled(params)
        unit = self.correlation.unit
        return self._compiled.evaluate(self.cell.for_kernel, params, self._alpha(params), unit, inverse)

    def _alpha(self, params: Array) -> float:
        return params[self.n_mean] if self.family.estimates_alpha else self.family.alpha or 0.0

    def edge(self, params: Array) -> str | None:
        if not self.family.can_reach_edge:
            return None
        return self.family.edge(self.family.link.inverse(self.cell.predictor(params[: self.n_mean]))[0])

"""Huber's M-estimator, with a working correlation on the clipped residuals (robust GEE)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddimm_spark.declare import between, option
from ddimm_spark.errors import FitError
from ddimm_spark.models import options
from ddimm_spark.models.base import Equations, Evaluation, Model, Needs
from ddimm_spark.models.cell import Array, Cell
from ddimm_spark.models.correlations import CORRELATIONS, Correlation
from ddimm_spark.models.families import normal_density
from ddimm_spark.models.least_squares import least_squares, residuals
from ddimm_spark.models.solver import solve
from ddimm_spark.models.working import CautiousEquations, Residuals, Shape

_MAD_OF_NORMAL = 0.6745


@dataclass(frozen=True)
class Huber(Model):
    """Linear regression that gross errors in the outcome cannot drag far. Linear in block length."""

    name = "huber"

    k: float = option(1.345, between(0), "X", "clip residuals at this many MAD scales")
    correlation: str = options.correlation(*options.SERIAL)
    rho: float | None = options.rho()

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_rho(self.correlation, self.rho)

    def _needs(self) -> Needs:
        return Needs(order=self.correlation == "ar1")

    def _bind(self, cell: Cell) -> Equations:
        return HuberEquations(cell, self.k, CORRELATIONS[self.correlation].of(cell, self.rho))


class HuberEquations(CautiousEquations):
    """Steps are reweighted least squares; inference uses the observed derivative.

    The MAD scale has an equation of its own, because with skewed errors the intercept depends on it.
    """

    def __init__(self, cell: Cell, k: float, correlation: Correlation) -> None:
        super().__init__(cell, correlation, ("scale", "clipped_variance"))
        self.k = k

    def start(self) -> Array:
        if self.correlation.names:
            pilot = solve(HuberEquations(self.cell, self.k, Correlation()), rough=True)
            return np.append(pilot.params, self.correlation.start())
        beta, variance = least_squares(self.cell)
        return np.append(beta, [np.median(np.abs(residuals(self.cell, beta))) / _MAD_OF_NORMAL, variance])

    def evaluate(self, params: Array) -> Evaluation:
        size = np.abs(residuals(self.cell, params[: self.n_mean]))
        self.median = float(np.median(size))
        if self.median <= 1e-7 * size.mean():
            raise FitError(
                "over half of the responses lie exactly on the fitted line, so the MAD scale is zero. "
                "Huber's method needs a continuous outcome: use --model gee."
            )
        self.width = self.median * len(size) ** -0.2
        self.density = float(normal_density((size - self.median) / self.width).mean() / self.width)
        self.imbalance = float(self._side(size).mean())
        return super().evaluate(params)

    def _side(self, size: Array) -> Array:
        """Minus or plus a half, below or above the median; zero for ties, whatever the rounding."""
        return np.clip(np.round((size / self.median - 1) * 1e6), -0.5, 0.5)

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        scale = params[self.n_mean]
        rows = chunk._linear(params[: self.n_mean])
        r, limit = rows[-1].copy(), self.k * scale
        size = np.abs(r)
        rows[-1] = np.clip(r, -limit, limit)
        inside = size <= limit
        score = self._side(size) - self.imbalance + self.density * (self.median - _MAD_OF_NORMAL * scale)
        slope = np.sign(r) * normal_density((size - self.median) / self.width) / self.width * self.final
        effect = -self.k * np.sign(r) * ~inside
        shape = Shape(score, slope, len(r) * self.density * _MAD_OF_NORMAL, effect, self.final)
        return Residuals(rows, inside, inside if self.final else limit / np.maximum(size, limit), shape)

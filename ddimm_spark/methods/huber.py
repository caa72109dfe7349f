"""Huber's M-estimator, with a working correlation on the clipped residuals (robust GEE)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.declare import between, option
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.families import normal_density
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.solving import ROUGH, least_squares, residuals, solve
from ddimm_spark.equations.working import CautiousEquations, Residuals, Shape, WorkingSums
from ddimm_spark.errors import NoRootError

_TIED = 1e-7  # a median absolute residual this far below the mean one is zero but for rounding
_TIE_DIGITS = 1e6
_MAD_OF_NORMAL = 0.6745
_DENSITY_AT_MAD = 0.6356  # of the absolute value of a standard normal


@dataclass(frozen=True)
class Huber(Model):
    """Linear regression that gross errors in the outcome cannot drag far. Linear in block length."""

    name = "huber"

    k: float = option(1.345, between(0), "X", "clip residuals at this many MAD scales")
    correlation: str = model.correlation_option(*model.SERIAL)
    rho: float | None = model.rho_option()

    def needs(self) -> Needs:
        return super().needs()._replace(curves=True, sampling_weights=True)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        correlation = CORRELATIONS[self.correlation].of(scope.extent, self.rho)
        if scope.shared:
            return _SharedScale(cell, self.k, correlation, scope.extent.responses)
        return _OwnScale(cell, self.k, correlation)


class _HuberEquations(CautiousEquations):
    """Steps are reweighted least squares; inference uses the observed derivative.

    The MAD scale has an equation of its own, because with skewed errors the intercept depends on it.
    """

    def __init__(self, cell: Cell, k: float, correlation: Correlation) -> None:
        super().__init__(cell, correlation, ("scale", "clipped_variance"))
        self.k = k

    @abstractmethod
    def scale_equation(self, size: Array, scale: float) -> tuple[Array, Array, Array]:
        """From the absolute residuals: each one's term, their density at the median, and the term's sensitivity."""

    def start(self) -> Array:
        if self.correlation.names:
            independent_fit = solve(_OwnScale(self.cell, self.k, Correlation()), within=ROUGH)
            return np.append(independent_fit.params, self.correlation.start())
        beta, variance = least_squares(self.cell)
        return np.append(beta, [np.median(np.abs(residuals(self.cell, beta))) / _MAD_OF_NORMAL, variance])

    def guess(self, beta: Array) -> Array:
        scale = float(np.median(np.abs(residuals(self.cell, beta)))) / _MAD_OF_NORMAL or 1.0
        return np.concatenate([beta, [scale, scale**2], self.correlation.start()])

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        """Clipped at k times the scale. Steps use the weights min(1, limit / |r|); inference uses the true slope."""
        scale, r, factor = params[self.n_mean], residuals(chunk, params[: self.n_mean]), chunk.root_weights
        size, limit = np.abs(r), self.k * scale
        inside = size <= limit
        score, density, curvature = self.scale_equation(size, scale)
        shape = Shape(
            score=score,
            slope=factor * np.sign(r) * density if self.final else np.zeros(len(r)),
            curvature=curvature,
            effect=np.where(inside, 0.0, -self.k * np.sign(r)),
            moves_mean=self.final,
        )
        gain = inside if self.final else limit / np.maximum(size, limit)
        return Residuals(factor, np.clip(r, -limit, limit), factor * inside, factor * gain, shape)


class _OwnScale(_HuberEquations):
    """The root is the cell's exact median absolute residual."""

    def sums(self, params: Array) -> WorkingSums:
        size = np.abs(residuals(self.cell, params[: self.n_mean]))
        self.median = float(np.median(size))
        if self.median <= _TIED * size.mean():
            raise NoRootError(
                "over half of the responses lie exactly on the fitted line, so the MAD scale is zero. "
                "Huber's method needs a continuous outcome: use --model gee."
            )
        self.density = float(_kernel(size, self.median, len(size) ** -0.2).mean())
        self.imbalance = float(self._side(size).mean())
        return super().sums(params)

    def _side(self, size: Array) -> Array:
        """Minus or plus a half, below or above the median; zero for ties, whatever the rounding."""
        return np.clip(np.round((size / self.median - 1) * _TIE_DIGITS), -0.5, 0.5)

    def scale_equation(self, size: Array, scale: float) -> tuple[Array, Array, Array]:
        score = self._side(size) - self.imbalance + self.density * (self.median - _MAD_OF_NORMAL * scale)
        density = _kernel(size, self.median, self.n_observations**-0.2)
        return score, density, np.full(len(size), self.density * _MAD_OF_NORMAL)


class _SharedScale(_HuberEquations):
    """Medians do not add up over cells. Counts of residuals on either side do, with the step smoothed a little."""

    def __init__(self, cell: Cell, k: float, correlation: Correlation, n_in_block: int) -> None:
        super().__init__(cell, k, correlation)
        self.narrow, self.wide = n_in_block**-0.5, n_in_block**-0.2

    def scale_equation(self, size: Array, scale: float) -> tuple[Array, Array, Array]:
        median = _MAD_OF_NORMAL * scale if scale > 0 else np.nan
        score = scipy.special.ndtr((size / median - 1) / self.narrow) - 0.5
        density = _kernel(size, median, self.wide)
        # Steps follow the smoothed equation, steadied by the slope that normal errors would give it.
        steadied = (_kernel(size, median, self.narrow) + _DENSITY_AT_MAD / scale) / 2
        return score, density, _MAD_OF_NORMAL * (density if self.final else steadied)


def _kernel(size: Array, median: float, relative_width: float) -> Array:
    width = median * relative_width
    return normal_density((size - median) / width) / width

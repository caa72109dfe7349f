"""Huber's M-estimator, with a working correlation on the clipped residuals (robust GEE)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.declare import between, option
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.families import normal_density
from ddimm_spark.equations.histogram import Histogram
from ddimm_spark.equations.least_squares import residuals
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.working import CautiousEquations, Residuals, Shape
from ddimm_spark.errors import NoRootError
from ddimm_spark.methods.gee import independence_gee

_TIED = 1e-7  # a median absolute residual this far below the mean one is zero but for rounding
_TIE_DIGITS = 1e6
_MAD_OF_NORMAL = 0.6745
_NEAR = 10  # over √n: the share of the expected median within which sizes are listed one by one


class _Sizes(NamedTuple):
    """The absolute residuals. Lists are joined when cells are added up."""

    histogram: Histogram
    below: float  # the weight of those that are smaller than any that is listed
    near: list[Array]  # the distinct ones near the expected median
    weights: list[Array]  # of those


class _Median(NamedTuple):
    """What all the cells' absolute residuals say about their median."""

    value: float
    width: float  # of the kernel for their density
    density: float
    imbalance: float  # the mean of their sides of it, which ties keep from being zero


@dataclass(frozen=True)
class Huber(Model):
    """Linear regression that gross errors in the outcome cannot drag far. Linear in block length."""

    name = "huber"
    k: float = option(1.345, between(0), "X", "clip residuals at this many MAD scales")
    correlation: str = model.correlation_option(*model.SERIAL)
    rho: float | None = model.rho_option()

    def needs(self) -> Needs:
        return super().needs()._replace(curves=True, sampling_weights=True, tuning="always")

    def starter(self) -> Model:
        if self.correlation == "independence":
            return independence_gee(self)
        return replace(self, correlation="independence", rho=None)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return _HuberEquations(cell, self.k, CORRELATIONS[self.correlation].of(scope.extent, self.rho), scope)

    def tuning(self, extent: Extent, statistics: _Sizes) -> _Median:
        """Find the residuals' median. It is exact where it is among the sizes listed, as it is near the root."""
        histogram = statistics.histogram
        value, imbalance = _exact_median(statistics) or (histogram.median(), 0.0)
        if value <= _TIED * histogram.mean(histogram.sizes):
            raise NoRootError(
                "over half of the responses lie exactly on the fitted line, so the MAD scale is zero. "
                "Huber's method needs a continuous outcome: use --model gee."
            )
        width = value * extent.responses**-0.2
        density = histogram.mean(normal_density((histogram.sizes - value) / width)) / width
        return _Median(value, width, density, imbalance)


def _exact_median(sizes: _Sizes) -> tuple[float, float] | None:
    """The median and the mean side of it, if the listed sizes reach across it."""
    near = np.concatenate(sizes.near)
    order = np.argsort(near)
    near = near[order]
    weights = np.concatenate(sizes.weights)[order]
    total = sizes.histogram.total
    up_to = sizes.below + np.cumsum(weights)
    if not len(near) or not sizes.below < total / 2 < up_to[-1]:
        return None
    lower = near[np.searchsorted(up_to, total / 2, side="left")]
    upper = near[np.searchsorted(up_to, total / 2, side="right")]
    median = float(lower + upper) / 2
    above = total - up_to[-1]
    with np.errstate(all="ignore"):
        return median, float(weights @ _side(near, median) + (above - sizes.below) / 2) / total


def _side(sizes: Array, median: float) -> Array:
    """Minus or plus a half, below or above the median; zero for ties, whatever the rounding."""
    return np.clip(np.round((sizes / median - 1) * _TIE_DIGITS), -0.5, 0.5)


class _HuberEquations(CautiousEquations):
    """Huber's equations. Steps are reweighted least squares, and inference uses the observed derivative.

    The MAD scale has an equation of its own, because with skewed errors the intercept depends on it.
    """

    def __init__(self, cell: Cell, k: float, correlation: Correlation, scope: Scope) -> None:
        super().__init__(cell, correlation, ("scale", "clipped_variance"))
        self.k = k
        self.median: _Median = scope.tuning
        self.reach = _NEAR / np.sqrt(scope.extent.responses)

    def guess(self, beta: Array) -> Array:
        scale = float(np.median(np.abs(residuals(self.cell, beta)))) / _MAD_OF_NORMAL or 1.0
        return np.concatenate([beta, [scale, scale**2], self.correlation.start()])

    def statistics(self, params: Array) -> _Sizes:
        sizes = np.abs(residuals(self.cell, params[: self.n_mean]))
        weights = None if self.cell.sampling is None else self.cell.mass
        expected = _MAD_OF_NORMAL * params[self.n_mean]
        is_below = sizes < expected / (1 + self.reach)
        is_near = ~is_below & (sizes <= expected * (1 + self.reach))
        near, places = np.unique(sizes[is_near], return_inverse=True)
        return _Sizes(
            histogram=Histogram.of(sizes, weights),
            below=float(np.count_nonzero(is_below) if weights is None else weights @ is_below),
            near=[near],
            weights=[np.bincount(places, None if weights is None else weights[is_near])],
        )

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        """Clip at k times the scale. Steps use the weights min(1, limit / |r|), and inference the true slope."""
        median = self.median
        scale = params[self.n_mean]
        r = residuals(chunk, params[: self.n_mean])
        factor = chunk.root_weights
        size = np.abs(r)
        limit = self.k * scale
        inside = size <= limit
        to_median = median.density * (median.value - _MAD_OF_NORMAL * scale)
        slope = np.zeros(len(r))
        if self.final:
            slope = factor * np.sign(r) * normal_density((size - median.value) / median.width) / median.width
        shape = Shape(
            score=_side(size, median.value) + (to_median - median.imbalance),
            slope=slope,
            curvature=np.full(len(r), median.density * _MAD_OF_NORMAL),
            effect=np.where(inside, 0.0, -self.k * np.sign(r)),
            moves_mean=self.final,
        )
        gain = inside if self.final else limit / np.maximum(size, limit)
        return Residuals(factor, np.clip(r, -limit, limit), factor * inside, factor * gain, shape)

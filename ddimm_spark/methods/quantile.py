"""Marginal quantile regression with a smoothed equation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.declare import between, option
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import normal_density
from ddimm_spark.equations.histogram import Histogram
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.working import CautiousEquations, Residuals
from ddimm_spark.errors import listing
from ddimm_spark.methods.gee import independence_gee

_TAIL, _TAIL_IF_WEIGHTED = 1e-3, 0.05  # the weight of a Cauchy density in the solver's slope
_WIDEST = 0.9  # the most of the responses that count as near the fit
_ENOUGH_TO_JUDGE_TIES = 30
_TIED = 0.25  # the share of the responses near the fit that one value may hold
_COMMONEST = 8  # outcomes near the fit, which each cell reports


class _Bandwidths(NamedTuple):
    """The equation's bandwidth shrinks as 1/√n, so its bias is O(1/n), no more than the estimate has anyway.

    The density in the sensitivity needs more neighbours, and has Hall and Sheather's wider one.
    """

    equation: float
    density: float
    is_tied: bool  # whether many of the responses within the latter have one value


class _AroundTheFit(NamedTuple):
    """What the bandwidths depend on. It adds up over cells."""

    histogram: Histogram  # of the absolute residuals
    n_columns: set[int]
    n_near: int  # responses nearest to the fit, about as many as the density is estimated from
    commonest: dict[float, int]  # outcomes among those, with their counts


@dataclass(frozen=True)
class Quantile(Model):
    """Linear regression for one quantile of the outcome. Linear in block length."""

    name = "quantile"
    tau: float = option(0.5, between(0, 1), "X", "the quantile level")
    correlation: str = model.correlation_option(*model.SERIAL)
    rho: float | None = model.rho_option()

    def needs(self) -> Needs:
        return super().needs()._replace(curves=True, sampling_weights=True, tuning="always")

    def starter(self) -> Model:
        """Start under independence, where the problem is convex. Weights can put the root out of reach."""
        if self.correlation == "independence":
            return independence_gee(self)
        return replace(self, correlation="independence", rho=None)

    def drift(self, n_coefficients: int, n_subjects: float) -> float:
        """A quantile's equation leaves its line by Bahadur's remainder."""
        return float(n_subjects**-0.25)

    def doubts(self, responses: Mapping[str, float]) -> list[str]:
        """Warn where the quantile lies about as far out as the most extreme response of a group, or further."""
        share = min(self.tau, 1 - self.tau)
        if not (names := [name for name, count in responses.items() if share * count < 1]):
            return []
        return [
            f"Hardly any of the responses that decide {listing(names)} lie beyond the {self.tau:g} quantile, so do not "
            "rely on that estimate or its interval. Merge rare levels, or take --tau nearer to 0.5."
        ]

    def fallback(self) -> tuple[Model, str] | None:
        return model.under_independence(self)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        correlation = CORRELATIONS[self.correlation].of(scope.extent, self.rho)
        return _QuantileEquations(cell, self.tau, correlation, scope)

    def tuning(self, extent: Extent, statistics: _AroundTheFit) -> _Bandwidths:
        """The bandwidths follow the residuals, so at the root they depend on nothing but the data.

        The fit itself draws as many residuals to zero as it has columns, and those come on top.
        """
        tau, histogram, n = self.tau, statistics.histogram, extent.responses
        p = max(statistics.n_columns)
        share = min(2 * _reach(tau, n) + p / n, _WIDEST)
        # Where the residuals are tied, near the fit or over half of them, these keep the bandwidths above zero.
        least = max(1e-3 * histogram.smooth_quantile(0.5), 1e-8 * np.sqrt(histogram.mean(histogram.sizes**2)))
        half_width = max(histogram.smooth_quantile(share), least)
        equation = 2 * half_width / share * np.sqrt(tau * (1 - tau) * max(p, 3) / 3 / n)
        most_alike = max(statistics.commonest.values(), default=0)
        is_tied = statistics.n_near >= _ENOUGH_TO_JUDGE_TIES and most_alike > _TIED * statistics.n_near
        return _Bandwidths(equation, max(half_width, equation), is_tied)


def _reach(tau: float, n: int) -> float:
    """Hall and Sheather's half width, in quantile levels."""
    z = scipy.special.ndtri(tau)
    reach = n ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * normal_density(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    return min(reach, 0.9 * tau, 0.9 * (1 - tau))


class _QuantileEquations(CautiousEquations):
    """The residual is tau minus a normal distribution function in place of the step at zero."""

    def __init__(self, cell: Cell, tau: float, correlation: Correlation, scope: Scope) -> None:
        super().__init__(cell, correlation, ("sign_variance",))
        self.tau = tau
        self.bandwidths: _Bandwidths = scope.tuning
        self.share_near = min(2 * _reach(tau, scope.extent.responses), _WIDEST)

    def guess(self, beta: Array) -> Array:
        return np.concatenate([beta, [self.tau * (1 - self.tau)], self.correlation.start()])

    def statistics(self, params: Array) -> _AroundTheFit:
        sizes = np.abs(self.cell.outcome - self.cell.predictor(params[: self.n_mean]))
        n_near = math.ceil(self.share_near * len(sizes))
        values, counts = np.unique(self.cell.outcome[np.argpartition(sizes, n_near - 1)[:n_near]], return_counts=True)
        commonest = np.argsort(counts)[-_COMMONEST:]
        by_value = dict(zip(values[commonest].tolist(), counts[commonest].tolist(), strict=True))
        return _AroundTheFit(Histogram.of(sizes), {self.n_mean}, n_near, by_value)

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        r = chunk.outcome - chunk.predictor(params[: self.n_mean])
        factor = chunk.root_weights
        h, wide, _ = self.bandwidths
        e = self.tau - scipy.special.ndtr(-r / h)
        kernel = normal_density(r / h)
        loss = r * e + h * kernel
        tail = _TAIL_IF_WEIGHTED if self.correlation.names else _TAIL
        # While solving, a heavy tail keeps steps finite for a category with no response near the fit.
        density = normal_density(r / wide) / wide if self.final else kernel / h + tail * wide / (wide * wide + r * r)
        objective = None if self.correlation.names else -loss * factor**2
        return Residuals(factor, factor * e, factor * density, factor * density, objective=objective)

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        return {"bandwidth": float(self.bandwidths.equation), "density_bandwidth": float(self.bandwidths.density)}

    def notes(self, params: Array) -> list[str]:
        if not self.bandwidths.is_tied:
            return []
        return [
            "Many responses are tied at the fitted quantile, so its standard errors are unreliable. "
            "Quantile regression needs a continuous outcome: jitter it, or use --model gee."
        ]

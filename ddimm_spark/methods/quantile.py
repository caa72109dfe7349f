"""Marginal quantile regression with a smoothed equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array, evenly_spaced
from ddimm_spark.declare import between, option
from ddimm_spark.equations import model
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation
from ddimm_spark.equations.families import normal_density
from ddimm_spark.equations.model import USED_INDEPENDENCE, Model, Needs
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import ROUGH, least_squares, solve
from ddimm_spark.equations.working import CautiousEquations, Residuals

_TAIL, _TAIL_IF_WEIGHTED = 1e-3, 0.05  # the weight of a Cauchy density in the solver's slope
_MOST_STAGES = 30
_NARROWING = 4  # the most by which one stage divides the bandwidth
_SAMPLED_RESIDUALS = 1000  # of each cell, for its block's bandwidths
_ENOUGH_TO_JUDGE_TIES = 30
_TIED = 0.25  # the share of the responses near the fit that one value may hold


class Bandwidths(NamedTuple):
    """The equation's shrinks as 1/sqrt(n), so its bias is O(1/n), no more than the estimate has anyway.

    The density in the sensitivity needs more neighbours, and has Hall and Sheather's wider one.
    """

    equation: float
    density: float


class _Sample(NamedTuple):
    """Residuals that stand for a cell's. Lists are joined when cells are added up."""

    residuals: list[Array]
    weights: list[Array]
    columns: set[int]


@dataclass(frozen=True)
class Quantile(Model):
    """Linear regression for one quantile of the outcome. Linear in block length."""

    name = "quantile"

    tau: float = option(0.5, between(0, 1), "X", "the quantile level")
    correlation: str = model.correlation_option(*model.SERIAL)
    rho: float | None = model.rho_option()

    def needs(self) -> Needs:
        return super().needs()._replace(curves=True, sampling_weights=True)

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return QuantileEquations(
            cell, self.tau, CORRELATIONS[self.correlation].of(scope.extent, self.rho), scope.tuning
        )

    def tuning(self, extent: Extent, statistics: _Sample) -> Bandwidths:
        residuals, weights = np.concatenate(statistics.residuals), np.concatenate(statistics.weights)
        order = np.argsort(residuals)
        ranks = np.cumsum(weights[order]) - weights[order] / 2

        def quantile(levels: list[float]) -> Array:
            return np.interp(np.array(levels) * extent.responses, ranks, residuals[order])

        floor = _least_width(residuals, float(residuals.std()))
        return _bandwidths(quantile, floor, self.tau, extent.responses, max(statistics.columns))

    def fallback(self) -> tuple[Model, str] | None:
        return model.under_independence(self)


def _reach(tau: float, n: int) -> float:
    """Hall and Sheather's half width, in quantile levels."""
    z = scipy.special.ndtri(tau)
    reach = n ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * normal_density(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    return min(reach, 0.9 * tau, 0.9 * (1 - tau))


def _least_width(residuals: Array, deviation: float) -> float:
    """Keeps the bandwidths above zero where the residuals are tied: near the fit, or over half of them."""
    return max(1e-3 * float(np.median(np.abs(residuals))), 1e-8 * deviation)


def _bandwidths(quantile: Callable[[list[float]], Array], floor: float, tau: float, n: int, p: int) -> Bandwidths:
    """From the quantile function of n residuals."""
    reach = _reach(tau, n)
    below, above = quantile([tau - reach, tau + reach])
    half_width = max((above - below) / 2, floor)
    equation = half_width / reach * np.sqrt(tau * (1 - tau) * max(p, 3) / 3 / n)
    return Bandwidths(equation, max(half_width, equation))


class QuantileEquations(CautiousEquations):
    """The residual is tau minus a normal distribution function in place of the step at zero."""

    def __init__(self, cell: Cell, tau: float, correlation: Correlation, bandwidths: Bandwidths | None) -> None:
        super().__init__(cell, correlation, ("sign_variance",))
        self.tau, self.unweighted = tau, False
        self.bandwidths = bandwidths or Bandwidths(np.nan, np.nan)

    def start(self) -> Array:
        """Choose the bandwidths under independence, where the problem is convex, and then add the correlation."""
        plain = QuantileEquations(self.cell, self.tau, Correlation(), None)
        params = plain._narrow_by_stages()
        self.bandwidths = plain.bandwidths
        if not self.correlation.names:
            return params
        # Weighted, the equations are not monotone, and a rare category can put their root out of reach.
        weighted = solve(self, np.append(params, self.correlation.start()))
        if weighted.status == "converged":
            return weighted.params
        self.correlation, self.extra, self.unweighted = plain.correlation, plain.extra, True
        return params

    def _narrow_by_stages(self) -> Array:
        beta, variance = least_squares(self.cell)
        params, deviation = self.guess(beta), np.sqrt(variance)
        self.bandwidths = Bandwidths(deviation, deviation)
        for _ in range(_MOST_STAGES):
            params = solve(self, params).params
            r = self._errors(params)
            floor = _least_width(r, deviation)
            wanted = _bandwidths(partial(np.quantile, r), floor, self.tau, len(r), self.n_mean)
            least = self.bandwidths.equation / _NARROWING
            self.bandwidths = Bandwidths(max(wanted.equation, least), max(wanted.density, least))
            if wanted.equation >= least:
                break
        return solve(self, params, within=ROUGH).params

    def guess(self, beta: Array) -> Array:
        return np.concatenate([beta, [self.tau * (1 - self.tau)], self.correlation.start()])

    def statistics(self, params: Array) -> _Sample:
        sample = evenly_spaced(self._errors(params), _SAMPLED_RESIDUALS)
        return _Sample([sample], [np.full(len(sample), self.n_observations / len(sample))], {self.n_mean})

    def _errors(self, params: Array) -> Array:
        return self.cell.outcome - self.cell.predictor(params[: self.n_mean])

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        r, factor = chunk.outcome - chunk.predictor(params[: self.n_mean]), chunk.root_weights
        h, wide = self.bandwidths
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
        notes = []
        if self._tied(params):
            notes.append(
                "Many responses are tied at the fitted quantile, so its standard errors are unreliable. "
                "Quantile regression needs a continuous outcome: jitter it, or use --model gee."
            )
        if self.unweighted:
            notes.append(USED_INDEPENDENCE)
        return notes

    def _tied(self, params: Array) -> bool:
        r, reach = self._errors(params), _reach(self.tau, self.n_observations)
        below, above = np.quantile(r, [self.tau - reach, self.tau + reach])
        near = self.cell.y[(r >= below) & (r <= above)]
        if len(near) < _ENOUGH_TO_JUDGE_TIES:
            return False
        return bool(np.unique(near, return_counts=True)[1].max() > _TIED * len(near))

"""Marginal quantile regression with a smoothed equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ddimm_spark.declare import between, option
from ddimm_spark.models import options
from ddimm_spark.models.base import Equations, Evaluation, Model, Needs
from ddimm_spark.models.cell import Array, Cell
from ddimm_spark.models.correlations import CORRELATIONS, Correlation
from ddimm_spark.models.families import normal_density
from ddimm_spark.models.least_squares import least_squares
from ddimm_spark.models.solver import solve
from ddimm_spark.models.working import CautiousEquations, Residuals


@dataclass(frozen=True)
class Quantile(Model):
    """Linear regression for one quantile of the outcome. Linear in block length."""

    name = "quantile"

    tau: float = option(0.5, between(0, 1), "X", "the quantile level")
    correlation: str = options.correlation(*options.SERIAL)
    rho: float | None = options.rho()

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_rho(self.correlation, self.rho)

    def _needs(self) -> Needs:
        return Needs(order=self.correlation == "ar1")

    def _bind(self, cell: Cell) -> Equations:
        return QuantileEquations(cell, self.tau, CORRELATIONS[self.correlation].of(cell, self.rho))


class QuantileEquations(CautiousEquations):
    """The residual is tau minus a normal distribution function in place of the step at zero.

    There are two bandwidths. The equation's shrinks as 1/sqrt(n), so its bias is O(1/n), no more
    than a cell has anyway: combining many groups does not expose it. The density in the sensitivity
    needs more neighbours, and has Hall and Sheather's wider one.
    """

    def __init__(self, cell: Cell, tau: float, correlation: Correlation) -> None:
        super().__init__(cell, Correlation(), ("sign_variance",))
        self.tau = tau
        self.pilot, self.unweighted = self._choose_bandwidths(), False
        if correlation.names:
            # Weighted, the equations are not monotone, and a rare category can put their root out of reach.
            super().__init__(cell, correlation, ("sign_variance",))
            weighted = solve(self, np.append(self.pilot, correlation.start()))
            self.unweighted = weighted.status != "converged"
            if self.unweighted:
                super().__init__(cell, Correlation(), ("sign_variance",))
            else:
                self.pilot = weighted.params

    def _choose_bandwidths(self) -> Array:
        """Narrow the bandwidth by stages under independence, where the problem is convex."""
        n, tau = self.n_observations, self.tau
        beta, variance = least_squares(self.cell)
        params = np.append(beta, tau * (1 - tau))
        z = scipy.special.ndtri(tau)
        reach = n ** (-1 / 3) * 1.96 ** (2 / 3) * (1.5 * normal_density(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
        reach = min(reach, 0.9 * tau, 0.9 * (1 - tau))
        self.bandwidth = self.density_bandwidth = np.sqrt(variance)
        for _ in range(30):
            params = solve(self, params).params
            r = self._errors(params)
            below, above = np.quantile(r, [tau - reach, tau + reach])
            half_width = max((above - below) / 2, 1e-3 * float(np.median(np.abs(r))), 1e-8 * np.sqrt(variance))
            wanted = half_width / reach * np.sqrt(tau * (1 - tau) * max(self.n_mean, 3) / 3 / n)
            arrived = wanted >= self.bandwidth / 4
            self.bandwidth = wanted if arrived else self.bandwidth / 4
            self.density_bandwidth = max(half_width, self.bandwidth)
            if arrived:
                break
        near = self.cell.y[(r >= below) & (r <= above)]
        self.tied = len(near) >= 30 and bool(np.unique(near, return_counts=True)[1].max() > 0.25 * len(near))
        return solve(self, params, rough=True).params

    def _errors(self, params: Array) -> Array:
        beta = params[: self.n_mean]
        return np.concatenate([chunk._y - chunk._predictor(beta, chunk._rows()) for chunk in self.cell._chunks])

    def start(self) -> Array:
        return self.pilot

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        rows = chunk._rows(1)
        r = chunk._y - chunk._predictor(params[: self.n_mean], rows)
        h, wide = self.bandwidth, self.density_bandwidth
        e = rows[-1] = self.tau - scipy.special.ndtr(-r / h)
        kernel = normal_density(r / h)
        loss = r * e + h * kernel
        tail = 0.05 if self.correlation.names else 1e-3
        # While solving, a heavy tail keeps steps finite for a category with no response near the fit.
        density = normal_density(r / wide) / wide if self.final else kernel / h + tail * wide / (wide * wide + r * r)
        if chunk.weights is not None:
            rows *= np.sqrt(chunk.weights, dtype=float)
            loss = loss * chunk.weights
        return Residuals(rows, density, density, objective=None if self.correlation.names else -float(loss.sum()))

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        return {"bandwidth": float(self.bandwidth), "density_bandwidth": float(self.density_bandwidth)}

    def notes(self, params: Array) -> list[str]:
        tied = (
            "Many responses are tied at the fitted quantile, so its standard errors are unreliable. "
            "Quantile regression needs a continuous outcome: jitter it, or use --model gee."
        )
        unweighted = "No root was found with the working correlation, so independence was used. Intervals hold."
        return [tied] * self.tied + [unweighted] * self.unweighted

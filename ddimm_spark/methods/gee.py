"""Generalised estimating equations (Liang and Zeger, 1986)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.equations import options
from ddimm_spark.equations.base import USED_INDEPENDENCE, Equations, Evaluation, Model, Needs
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.condensed import RunEquations
from ddimm_spark.equations.correlations import CORRELATIONS, Correlation, Unstructured
from ddimm_spark.equations.cross_products import Runs
from ddimm_spark.equations.families import FAMILIES, Family
from ddimm_spark.equations.least_squares import least_squares, mean_square, project
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.solving import SeparationError, solve
from ddimm_spark.equations.working import Residuals, Shape, WorkingEquations
from ddimm_spark.errors import FitError
from ddimm_spark.solver.matrices import generalised_inverse

_PILOT_RESPONSES = 100_000
_RESPONSES_FOR_BEND = 50_000


@dataclass(frozen=True)
class GEE(Model):
    """A marginal mean model with a working correlation. Linear in block length."""

    name = "gee"

    family: str = options.family()
    link: str | None = options.link()
    correlation: str = options.correlation()
    rho: float | None = options.rho()
    alpha: float | None = options.alpha()

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_rho(self.correlation, self.rho)
        object.__setattr__(self, "link", self._family().link.name)

    def _family(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    def _needs(self) -> Needs:
        if self.correlation == "unstructured":
            return Needs(order=True, times=Unstructured.MOST_TIMES, memory=8)
        family = self._family()
        one_block = self.correlation != "independence" or family.estimates_alpha
        return Needs(order=self.correlation == "ar1", runs=family.is_linear, one_block=one_block)

    def _fallback(self) -> tuple[Model, str] | None:
        if self.correlation == "independence":
            return None
        return replace(self, correlation="independence", rho=None), USED_INDEPENDENCE

    def _bind(self, cell: Cell, scope: Scope) -> Equations:
        return GEEEquations(cell, self._family(), CORRELATIONS[self.correlation].of(scope.extent, self.rho))

    def _bind_runs(self, runs: Runs, scope: Scope) -> Equations:
        return RunEquations(runs, CORRELATIONS[self.correlation].of(scope.extent, self.rho))


class GEEEquations(WorkingEquations):
    """The residual is Pearson's. The sensitivity of the mean's equations is the expected one."""

    def __init__(self, cell: Cell, family: Family, correlation: Correlation) -> None:
        super().__init__(cell, correlation, ("alpha", "scale") if family.estimates_alpha else ("scale",))
        self.family, self.is_linear, self.can_separate = family, family.is_linear, not family.is_linear

    def bounds(self) -> Sequence[tuple[float, float]]:
        return [(0.0, np.inf), (-np.inf, np.inf)] * self.family.estimates_alpha + list(super().bounds())

    def start(self) -> Array:
        stride = self.n_observations // _PILOT_RESPONSES
        if stride >= 4 and self.cell.n_subjects >= 20 * stride and (params := self._from_sample(stride)) is not None:
            return params
        if self.family.is_linear:
            beta, variance = least_squares(self.cell)
            return np.concatenate([beta, [variance], self.correlation.start()])
        if self.correlation.names:
            return np.append(independence_fit(self.cell, self.family), self.correlation.start())
        return self.guess(self._rough_beta())

    def guess(self, beta: Array) -> Array:
        alpha = [0.0] if self.family.estimates_alpha else []
        scale = mean_square(self.cell, beta) if self.is_linear else 1.0
        return np.concatenate([beta, alpha, [scale], self.correlation.start()])

    def _from_sample(self, stride: int) -> Array | None:
        """Most iterations can run on a few of the subjects."""
        sample = self.cell._subjects(np.arange(0, self.cell.n_subjects, stride))
        try:
            pilot = solve(GEEEquations(sample, self.family, self.correlation), rough=True)
        except FitError:
            return None
        bounded = self.family.link.name not in ("identity", "inverse", "sqrt") and (
            self.family.name != "binomial" or self.family.link.name != "log"
        )
        safe = bounded or self.family.is_linear  # otherwise some mean outside the sample may be impossible
        return pilot.params if safe and pilot.status == "converged" else None

    def _rough_beta(self) -> Array:
        """Regress the link of the shrunken outcome; failing that, start from a constant mean."""
        link, average = self.family.link, self.cell.y.mean()
        for share in (0.5, 0.0):
            beta = project(self.cell, lambda chunk: link(average + share * (chunk.y - average)))  # noqa: B023
            params = np.append(beta, 0.0)
            if all(np.isfinite(self.residuals(chunk, params).rows[-1]).all() for chunk in self.cell._chunks):
                break
        return beta

    def evaluate(self, params: Array) -> Evaluation:
        evaluation = super().evaluate(params)
        if self.family.estimates_alpha:
            assert evaluation.stepping is not None
            evaluation.stepping[self.n_mean, : self.n_mean] = 0
        return evaluation

    def edge(self, params: Array) -> str | None:
        return edge_of(self.cell, self.family, params[: self.n_mean])

    def bend(self, params: Array, sensitivity: Array) -> Array | None:
        """Σ w c² (x' inv(S) x) x x' over responses, from a sample of the subjects.

        w is a response's working weight. c bounds its score's second derivative in the linear predictor, relative
        to the first: for a score x g (y - mean) it is |mean'' / mean'| + 2 |g' / g|.
        """
        if self.is_linear:
            return super().bend(params, sensitivity)
        q, cell, step = self.n_mean, self.cell, 1e-4
        if (stride := self.n_observations // _RESPONSES_FOR_BEND) > 1:
            cell = cell._subjects(np.arange(0, cell.n_subjects, stride))
        inverse, total = generalised_inverse(sensitivity[:q, :q]), np.zeros((q, q))
        for chunk in cell._chunks:
            rows = chunk._rows()
            eta = chunk._predictor(params[:q], rows)
            reach = step if self.family.link.name in ("logit", "probit", "cloglog", "log") else step * np.abs(eta)
            mean, slope = self.family.link.inverse(np.stack([eta, eta + reach]))
            gain = slope / self.family.variance(mean, self._alpha(params))[0]
            c = (np.abs(slope[1] / slope[0] - 1) + 2 * np.abs(gain[1] / gain[0] - 1)) / reach
            weight = slope[0] * gain[0] * (1 if chunk.weights is None else chunk.weights)
            total += rows * (weight * c * c * np.einsum("ij,ij->j", inverse @ rows, rows)) @ rows.T
        return total * self.n_observations / cell.n_observations

    def _alpha(self, params: Array) -> float:
        return params[self.n_mean] if self.family.estimates_alpha else self.family.alpha or 0.0

    def residuals(self, chunk: Cell, params: Array) -> Residuals:
        beta = params[: self.n_mean]
        if self.family.is_linear:
            return Residuals(chunk._linear(beta), np.ones(1))
        alpha = self._alpha(params)
        rows = chunk._rows(1)
        mean, gradient = self.family.link.inverse(chunk._predictor(beta, rows))
        variance, variance_slope = self.family.variance(mean, alpha)
        precision = 1 / variance
        root = np.sqrt(precision if chunk.weights is None else precision * chunk.weights)
        error = chunk._y - mean
        e = np.multiply(error, root, out=rows[-1])
        rows[:-1] *= gradient * root
        slope = np.multiply(error, precision, out=error)  # in place: this is the inner loop
        slope *= 0.5 * variance_slope
        slope += 1
        if not self.family.estimates_alpha:
            return Residuals(rows, slope)
        share = mean * mean * precision
        shape = Shape(
            share * (e * e - 1), share * variance_slope * precision / root, share @ share, e * share / 2, False
        )
        return Residuals(rows, slope, shape=shape)


def independence_fit(cell: Cell, family: Family) -> Array:
    """A start for other equations: the mean, alpha if it is estimated, and the scale."""
    solution = solve(GEEEquations(cell, family, Correlation()), rough=True)
    if solution.status == "separated":
        raise SeparationError(solution)
    return solution.params


def edge_of(cell: Cell, family: Family, beta: Array) -> str | None:
    """`Equations.edge` for any method with a family."""
    if not family.can_reach_edge:
        return None
    eta = np.concatenate([chunk._predictor(beta, chunk._rows()) for chunk in cell._chunks])
    return family.edge(family.link.inverse(eta)[0])

"""The equations of GEE, which other methods use for their start values too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation
from ddimm_spark.equations.curves.cells import CurveCell
from ddimm_spark.equations.designs.base import Design
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.solving import ROUGH, SeparationError, least_squares, mean_square, project, solve
from ddimm_spark.equations.tallies import Residuals, Shape, Within
from ddimm_spark.equations.working import WorkingEquations
from ddimm_spark.errors import FitError
from ddimm_spark.solver.matrices import generalised_inverse
from ddimm_spark.solver.newton import Solution, move

# Most iterations can run on a sample of about this many responses, if it is a small share and has enough subjects.
_PILOT_RESPONSES = 100_000
_LEAST_STRIDE = 4
_PILOT_SUBJECTS = 20
_PILOT = 0.5  # the tolerance, in standard deviations; a sample is further off than that anyway
_LIKE_THE_SAMPLE = 5  # of its standard deviations, within which the whole cell's scores must lie

_RESPONSES_FOR_BEND, _VALUES_FOR_BEND = 50_000, 400_000
_BEND_STEP = 1e-4  # in the linear predictor


class PearsonEquations(WorkingEquations):
    """Σ Dᵢ' inv(Vᵢ) (yᵢ − μᵢ) = 0. The sensitivity of these equations for the mean is the expected one."""

    def __init__(self, cell: Cell, family: Family, correlation: Correlation) -> None:
        super().__init__(cell, correlation, ("alpha", "scale") if family.estimates_alpha else ("scale",))
        self.family, self.is_linear, self.can_separate = family, family.is_linear, not family.is_linear

    def bounds(self) -> Sequence[tuple[float, float]]:
        if self.family.estimates_alpha:
            return [(0.0, np.inf), (-np.inf, np.inf), *super().bounds()]
        return super().bounds()

    def start(self) -> Array:
        if (params := self._from_sample()) is not None:
            return params
        if self.is_linear:
            beta, variance = least_squares(self.cell)
            return np.concatenate([beta, [variance], self.correlation.start()])
        if self.correlation.names:
            return np.append(independence_fit(self.cell, self.family), self.correlation.start())
        return self.guess(self._rough_beta())

    def guess(self, beta: Array) -> Array:
        alpha = [0.0] if self.family.estimates_alpha else []
        scale = mean_square(self.cell, beta) if self.is_linear else 1.0
        return np.concatenate([beta, alpha, [scale], self.correlation.start()])

    def _from_sample(self) -> Array | None:
        stride = self.n_observations // _PILOT_RESPONSES
        if stride < _LEAST_STRIDE or self.cell.n_subjects < _PILOT_SUBJECTS * stride:
            return None
        if self.is_linear and not self.correlation.names:
            return None  # least squares gives the root at once
        if not self.is_linear and (not self.family.link.unitless or self.family.can_reach_edge):
            return None  # some mean outside the sample might be impossible
        sample = PearsonEquations(self.cell.every(stride), self.family, self.correlation)
        try:
            pilot = solve(sample, within=_PILOT)
        except FitError:
            return None
        return self._one_step_on(pilot, sample.n_observations) if pilot.status == "converged" else None

    def _one_step_on(self, pilot: Solution, n_sampled: int) -> Array:
        """A Newton step for the whole cell by the sample's sensitivity, unless the sample is unlike the rest."""
        assert pilot.totals is not None
        (low, high), sensitivity = self.limits(len(pilot.params)), pilot.totals.sensitivity
        scores = self.total(pilot.params) * n_sampled / self.n_observations
        free = sensitivity.identified((low < pilot.params) & (pilot.params < high))
        if not (np.abs(scores) <= _LIKE_THE_SAMPLE * np.sqrt(pilot.totals.squares))[free].all():
            return pilot.params
        return move(pilot.params, sensitivity.solve(scores, free), low, high)

    def _rough_beta(self) -> Array:
        """Regress the link of the outcome, shrunk halfway to its average; failing that, of the average itself."""
        link, average = self.family.link, float(np.average(self.cell.y, weights=self.cell.counts))
        beta = project(self.cell, lambda chunk: link(average + 0.5 * (chunk.y - average)))
        if all(self._is_possible(chunk.predictor(beta)) for chunk in self.cell.chunks):
            return beta
        return project(self.cell, lambda chunk: link(np.full(chunk.n_observations, average)))

    def _is_possible(self, eta: Array) -> bool:
        mean, _ = self.family.link.inverse(eta)
        variance, _ = self.family.variance(mean, self.family.alpha or 0.0)
        return bool((np.isfinite(mean) & (variance > 0)).all())

    def evaluate(self, params: Array) -> Evaluation:
        evaluation = super().evaluate(params)
        if self.family.estimates_alpha:  # far from the root, alpha's slope in the mean would mislead the solver
            assert evaluation.stepping is not None
            evaluation.stepping[self.n_mean, : self.n_mean] = 0
        return evaluation

    def residuals(self, chunk: Cell, beta: Array, extra: Array) -> Residuals:
        """e = (y − μ) / √v, and the left factor is x μ' / √v."""
        if self.is_linear:
            within = None if (squares := chunk.squares_within) is None else Within(squares, slope=0.0)
            return Residuals(chunk.residual_rows(beta), slope=np.ones(1), within=within)
        rows = chunk.design_rows(spare=1)
        return self._at_predictor(chunk, chunk.linear_predictor(beta, rows), rows, extra)

    def design_residuals(self, chunk: Cell, design: Design, params: Array) -> Residuals:
        if self.is_linear:
            return super().design_residuals(chunk, design, params)
        eta, rows = self._predictor(chunk, design, params), np.empty((2, chunk.n_observations))
        rows[0] = 1
        return self._at_predictor(chunk, eta, rows, params[self.n_mean :]).sampled(chunk.sampling)

    def kappa(self, chunk: Cell, design: Design, params: Array) -> Array | None:
        """At even odds this is the exact −μ''' / 3μ'.

        Elsewhere, on the logit's scale, it lies midway between the values for a level (1/6) and for a symmetric
        covariate (2v − 1/3).
        """
        if not (link := self.family.link).flattening:
            return None
        mean, slope = link.inverse(self._predictor(chunk, design, params))
        variance = mean * (1 - mean)
        return link.flattening * (slope / variance) ** 2 * (variance - 1 / 12)

    def _predictor(self, chunk: Cell, design: Design, params: Array) -> Array:
        eta = design.times(params[: self.n_mean])
        if chunk.offset is not None:
            eta += chunk.offset
        return eta

    def _at_predictor(self, chunk: Cell, eta: Array, rows: Array, extra: Array) -> Residuals:
        """`rows` has the left factor's columns, and room for e. It is changed in place: this is the inner loop."""
        spread = chunk.spread
        mean, gradient = self.family.link.inverse(eta)
        variance, variance_slope = self.family.variance(mean, self._alpha(extra))
        precision = 1 / variance
        root = np.sqrt(precision if chunk.weights is None else precision * chunk.weights)
        error = chunk.outcome - mean
        e = np.multiply(error, root, out=rows[-1])
        rows[:-1] *= gradient * root
        slope = np.multiply(error, precision, out=error)  # 1 + (y − μ) v' / 2v
        slope *= 0.5 * variance_slope
        slope += 1
        if not self.family.estimates_alpha:
            within = (
                None if spread is None else Within(spread * root * root, spread * root * variance_slope * precision)
            )
            return Residuals(rows, slope, within=within)
        share = mean * mean * precision  # the derivative of log v in alpha
        shape = Shape(
            score=share * (e * e - 1),
            slope=share * variance_slope * precision / root,
            curvature=share * share,
            effect=e * share / 2,
            moves_mean=False,
        )
        return Residuals(rows, slope, shape=shape)

    def _alpha(self, extra: Array) -> float:
        return extra[0] if self.family.estimates_alpha else self.family.alpha or 0.0

    def edge(self, params: Array) -> str | None:
        if not self.family.can_reach_edge:
            return None
        return self.family.edge(self.family.link.inverse(self.cell.predictor(params[: self.n_mean]))[0])

    def bend(self, params: Array, sensitivity: Array) -> Array | None:
        """Σ w c² (x' inv(S) x) x x' over responses, from a sample of the subjects.

        w is a response's working weight. c bounds its score's second derivative in the linear predictor, relative
        to the first: for a score x g (y − μ) it is |μ'' / μ'| + 2 |g' / g|.
        """
        if self.is_linear or isinstance(self.cell, CurveCell):  # for curves it is dear, and far too loose
            return super().bend(params, sensitivity)
        q, link = self.n_mean, self.family.link
        stride = max(self.n_observations // _RESPONSES_FOR_BEND, self.n_observations * q // _VALUES_FOR_BEND, 1)
        sample = self.cell.every(stride)
        inverse, total = generalised_inverse(sensitivity[:q, :q]), np.zeros((q, q))
        for chunk in sample.chunks:
            rows = chunk.design_rows()
            eta = chunk.linear_predictor(params[:q], rows)
            step = _BEND_STEP if link.unitless else _BEND_STEP * np.abs(eta)
            mean, slope = link.inverse(np.stack([eta, eta + step]))
            gain = slope / self.family.variance(mean, self._alpha(params[q:]))[0]
            c = (np.abs(slope[1] / slope[0] - 1) + 2 * np.abs(gain[1] / gain[0] - 1)) / step
            weight = slope[0] * gain[0] * (1 if chunk.weights is None else chunk.weights)
            weight *= 1 if chunk.sampling is None else chunk.sampling
            total += rows * (weight * c * c * np.einsum("ij,ij->j", inverse @ rows, rows)) @ rows.T
        return total * self.n_observations / sample.n_responses


def independence_fit(cell: Cell, family: Family) -> Array:
    """A start for other equations: the mean, alpha if it is estimated, and the scale."""
    solution = solve(PearsonEquations(cell, family, Correlation()), within=ROUGH)
    if solution.status == "separated":
        raise SeparationError(solution)
    return solution.params

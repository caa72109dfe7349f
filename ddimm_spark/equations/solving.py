"""Solving one cell's equations, and least squares for their start values."""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations import newton
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.matrices import DenseMatrix, differentiate, independent, solve_subset
from ddimm_spark.equations.newton import Problem, Solution, Totals
from ddimm_spark.errors import NoRootError

COLLAPSE = 1e-9  # a fall in curvature by this factor means separation
ROUGH = 1e-2  # the tolerance for a start value
EXACT_FIT = 1e-24  # a mean square this small beside the outcome's is only rounding
_INFORMATION_STEP = 1e-5  # in the standard deviations of one response


class SeparationError(Exception):
    """Raised by a method whose search for start values has met separation."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


@np.errstate(all="ignore")
def solve(
    equations: Equations,
    start: Array | None = None,
    *,
    movable: Array | None = None,
    within: float = newton.TOLERANCE,
    most_iterations: int = newton.MOST_ITERATIONS,
) -> Solution:
    """Run the Newton loop on one cell. Only a start value is found `within` another tolerance."""
    try:
        params = equations.start() if start is None else start
    except SeparationError as found:
        return found.solution
    low, high = equations.limits(len(params))
    loop = newton.iterate(
        Problem(
            start=params,
            low=low,
            high=high,
            of_mean=np.arange(len(params)) < equations.n_mean,
            tolerance=within,
            collapse=COLLAPSE if equations.can_separate else 0.0,
            n_responses=equations.n_observations,
            movable=movable,
            most_iterations=most_iterations,
        )
    )
    try:
        params = next(loop)
        while True:
            params = loop.send(_totals(evaluate_if_defined(equations, params)))
    except StopIteration as stop:
        return stop.value


def evaluate_if_defined(equations: Equations, params: Array) -> Evaluation | None:
    try:
        evaluation = equations.evaluate(params)
    except np.linalg.LinAlgError:
        return None
    finite = np.isfinite(evaluation.total.sum() + evaluation.sensitivity.sum() + (evaluation.objective or 0))
    return evaluation if finite else None


def _totals(evaluation: Evaluation | None) -> Totals | None:
    if evaluation is None:
        return None
    return Totals(
        scores=evaluation.total,
        squares=evaluation.squares,
        sensitivity=DenseMatrix(evaluation.sensitivity),
        stepping=DenseMatrix(evaluation.safe_sensitivity),
        objective=evaluation.objective,
        source=evaluation,
    )


def observed(equations: Equations, params: Array, last: Evaluation) -> Evaluation:
    """A likelihood's evaluation, with the observed information in the place of the expected one."""
    information = np.diag(last.sensitivity) / equations.n_observations
    low, high = equations.limits(len(params))
    steps = np.divide(_INFORMATION_STEP, np.sqrt(information), out=np.zeros(len(params)), where=information > 0)
    steps = np.minimum(steps, np.minimum(params - low, high - params))
    return last._replace(sensitivity=differentiate(lambda at: equations.evaluate(at).total, params, steps))


def project(cell: Cell, target: Array) -> Array:
    """The coefficients whose linear predictor, offset included, is nearest the target."""
    counts = cell.each_count
    gram = cell.design.gram(counts)
    totals = cell.design.total(counts * (target - (0 if cell.offset is None else cell.offset)))
    return solve_subset(gram, totals, independent(gram))


def residuals(cell: Cell, beta: Array) -> Array:
    """y − Xβ, times the root of the weights."""
    errors = cell.outcome - cell.predictor(beta)
    return errors if cell.weights is None else errors * np.sqrt(cell.weights, dtype=float)


def _mean_square(cell: Cell, beta: Array) -> float:
    squares = residuals(cell, beta) ** 2
    if cell.spread is not None:
        squares += cell.spread * (1.0 if cell.weights is None else cell.weights)
    return float(np.average(squares, weights=cell.counts))


def mean_square(cell: Cell, beta: Array) -> float:
    """Of the residuals, as a start value for a variance: never zero."""
    return _mean_square(cell, beta) or 1.0


def least_squares(cell: Cell) -> tuple[Array, float]:
    """The ordinary fit and its residual variance."""
    beta = project(cell, cell.y)
    variance = _mean_square(cell, beta)
    check_not_exact(variance, float(np.average(cell.y**2, weights=cell.counts)))
    return beta, variance


def check_not_exact(mean_square: float, of_outcome: float) -> None:
    if mean_square <= EXACT_FIT * of_outcome:
        raise NoRootError(
            "the formula fits every response exactly, so no error can be estimated. "
            "Remove the term that gives the outcome away."
        )

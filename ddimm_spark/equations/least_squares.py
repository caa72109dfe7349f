"""Least squares on one cell, for start values, and the refusal of a fit that leaves no residual."""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.errors import NoRootError

EXACT_FIT = 1e-24  # a mean square this small beside the outcome's is only rounding


def project(cell: Cell, target: Array) -> Array:
    """The coefficients whose linear predictor, offset included, is nearest the target."""
    counts = cell.each_count
    gram = cell.design.gram(counts)
    totals = cell.design.total(counts * (target - (0 if cell.offset is None else cell.offset)))
    return generalised_inverse(gram) @ totals


def residuals(cell: Cell, beta: Array) -> Array:
    """y − Xβ, times the root of the weights."""
    errors = cell.outcome - cell.predictor(beta)
    return errors if cell.weights is None else errors * np.sqrt(cell.weights, dtype=float)


def mean_square(cell: Cell, beta: Array) -> float:
    """The residuals' mean square, as a start value for a variance: never zero."""
    squares = residuals(cell, beta) ** 2
    if cell.spread is not None:
        squares += cell.spread * (1.0 if cell.weights is None else cell.weights)
    return float(np.average(squares, weights=cell.counts)) or 1.0


def check_not_exact(mean_square: float, of_outcome: float) -> None:
    if mean_square <= EXACT_FIT * of_outcome:
        raise NoRootError(
            "the formula fits every response exactly, so no error can be estimated. "
            "Remove the term that gives the outcome away."
        )

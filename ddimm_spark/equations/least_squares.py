"""Least squares on a cell, for start values."""

from collections.abc import Callable

import numpy as np

from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.working import check_not_exact
from ddimm_spark.solver.matrices import independent, solve_subset


def regress(gram: Array) -> Array:
    """Coefficients from the cross-products of [X, y]; zero for a redundant column."""
    return solve_subset(gram[:-1, :-1], gram[:-1, -1], independent(gram[:-1, :-1]))


def project(cell: Cell, target: Callable[[Cell], Array]) -> Array:
    """The coefficients whose linear predictor, offset included, is nearest the target."""
    gram = np.zeros((len(cell._columns) + 1,) * 2)
    for chunk in cell._chunks:
        rows = chunk._rows(1)
        rows[-1] = target(chunk) - (0 if chunk.offset is None else chunk.offset)
        gram += rows @ rows.T
    return regress(gram)


def residuals(cell: Cell, beta: Array) -> Array:
    return np.concatenate([chunk._linear(beta)[-1] for chunk in cell._chunks])


def mean_square(cell: Cell, beta: Array) -> float:
    """Of the residuals, as a start value for a variance: never zero."""
    return float(np.mean(residuals(cell, beta) ** 2)) or 1.0


def least_squares(cell: Cell) -> tuple[Array, float]:
    """The ordinary fit and its residual variance."""
    beta = project(cell, lambda chunk: chunk.y)
    variance = float(np.mean(residuals(cell, beta) ** 2))
    check_not_exact(variance, float(np.mean(cell.y**2)))
    return beta, variance

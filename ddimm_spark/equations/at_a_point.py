"""What a cell does in a further pass: it evaluates its equations where it is told to, and solves nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.solving import evaluate_if_defined, project


class Point(NamedTuple):
    """Where a block's cells are to evaluate. To begin with there may be only the first parameters, or none."""

    params: Array
    scope: Scope


@dataclass(frozen=True)
class Outline:
    """A block's parameters, as its cells report them before the first pass."""

    extra: list[str]
    low: Array
    high: Array
    n_mean: int
    can_separate: bool
    is_gradient: bool
    guess: Array  # summed over responses
    statistics: Any

    def __add__(self, other: Outline) -> Outline:
        return replace(self, guess=self.guess + other.guess, statistics=merge(self.statistics, other.statistics))


def outline(model: Model, average: float, cell: Cell, point: Point) -> Outline:
    """With no coefficients to start from, it takes those that give the `average` outcome everywhere."""
    equations = model.bind(cell, point.scope)
    n_columns = cell.n_columns
    guess = equations.guess(point.params[:n_columns] if len(point.params) else _constant_mean(model, cell, average))
    guess[: len(point.params)] = point.params
    low, high = equations.limits(len(guess))
    return Outline(
        extra=list(equations.extra),
        low=low,
        high=high,
        n_mean=equations.n_mean,
        can_separate=equations.can_separate,
        is_gradient=equations.is_gradient,
        guess=guess * cell.n_responses,
        statistics=equations.statistics(guess),
    )


def _constant_mean(model: Model, cell: Cell, average: float) -> Array:
    family = model.outcome_family()
    if family.is_linear:  # one step from anywhere will do
        return np.zeros(cell.n_columns)
    eta = family.link(np.array(average))
    return project(cell, np.full(cell.n_observations, eta))


class BlockSums(NamedTuple):
    """A block's equations at one point."""

    scores: Array
    squares: Array
    sensitivity: Array
    stepping: Array
    objective: float | None
    statistics: Any
    edges: set[str]


class Evaluations(NamedTuple):
    sums: BlockSums | None
    undefined: int  # cells


def evaluate(model: Model, cell: Cell, point: Point) -> Evaluations:
    """One cell's share of the summed equations at a point."""
    equations = model.bind(cell, point.scope)
    if (found := evaluate_if_defined(equations, point.params)) is None:
        return Evaluations(None, undefined=1)
    edge = equations.edge(point.params)
    sums = BlockSums(
        scores=found.total,
        squares=found.squares,
        sensitivity=found.sensitivity,
        stepping=found.safe_sensitivity,
        objective=found.objective,
        statistics=found.statistics,
        edges={edge} if edge else set(),
    )
    return Evaluations(sums, undefined=0)

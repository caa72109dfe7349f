"""What a cell does in a further pass: it evaluates its equations where it is told to, and solves nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.cells.assembly import Filled
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.solving import evaluate_if_defined, project
from ddimm_spark.passes.points import Point

_GROUPS_A_SAMPLED_ONE = 6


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


def outline(model: Model, average: float, cell: Filled, point: Point) -> Outline:
    """With no coefficients to start from, it takes those that give the `average` outcome everywhere."""
    equations = cell.equations(model, point.scope)
    n_columns = cell.data.n_columns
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
        guess=guess * cell.extent.responses,
        statistics=equations.statistics(guess),
    )


def _constant_mean(model: Model, cell: Filled, average: float) -> Array:
    family = model.outcome_family()
    if not isinstance(cell.data, Cell) or family.is_linear:  # one step from anywhere will do
        return np.zeros(cell.data.n_columns)
    eta = family.link(np.array(average))
    return project(cell.data, lambda chunk: np.full(chunk.n_observations, eta))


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


def evaluate(model: Model, cell: Filled, point: Point) -> Evaluations:
    """One cell's share of the summed equations at a point."""
    equations = cell.equations(model, point.scope)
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


def evaluate_roughly(model: Model, n_groups: int, cell: Filled, point: Point) -> Evaluations:
    """For many random groups. All add their scores, and a few stand for the rest in the matrices."""
    if cell.place.group % _GROUPS_A_SAMPLED_ONE:
        total = cell.equations(model, point.scope).total(point.params)
        none = np.zeros((len(total), len(total)))
        sums = BlockSums(total, none[0], none, none, objective=None, statistics=None, edges=set())
        return Evaluations(sums, undefined=int(not np.isfinite(total).all()))
    found, multiple = evaluate(model, cell, point), n_groups / math.ceil(n_groups / _GROUPS_A_SAMPLED_ONE)
    if found.sums is None:
        return found
    matrices = {name: multiple * getattr(found.sums, name) for name in ("squares", "sensitivity", "stepping")}
    return found._replace(sums=found.sums._replace(**matrices))

"""The equations of several cells added up: one theta for all, and one set of the other parameters for each block.

Cells evaluate and the driver adds. Nothing here solves a cell.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.equations.base import Model
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.least_squares import project
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import evaluate_if_defined
from ddimm_spark.gmm.cells.support import FEW
from ddimm_spark.merging import merge
from ddimm_spark.solver import newton
from ddimm_spark.solver.matrices import ArrowMatrix
from ddimm_spark.stages.solve import Filled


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


def outline(model: Model, average: float, cell: Filled, point: Point) -> Outline:
    """With no coefficients to start from, it takes those that give the `average` outcome everywhere."""
    equations = cell.equations(model, point.scope)
    n_columns = len(cell.data._columns if isinstance(cell.data, Cell) else cell.data.pilot)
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
    family = model._family()
    if not isinstance(cell.data, Cell) or family.is_linear:  # one step from anywhere will do
        return np.zeros(len(cell.data._columns if isinstance(cell.data, Cell) else cell.data.pilot))
    eta = family.link(np.array(average))
    return project(cell.data, lambda chunk: np.full(chunk.n_observations, eta))


class Sums(NamedTuple):
    """A block's equations at one point."""

    scores: Array
    squares: Array
    sensitivity: Array
    stepping: Array
    objective: float | None
    statistics: Any
    edges: set[str]


class Evaluations(NamedTuple):
    sums: Sums | None
    undefined: int  # cells


def evaluate(model: Model, cell: Filled, point: Point) -> Evaluations:
    equations = cell.equations(model, point.scope)
    if (found := evaluate_if_defined(equations, point.params)) is None:
        return Evaluations(None, undefined=1)
    edge = equations.edge(point.params)
    sums = Sums(
        scores=found.total,
        squares=found.squares,
        sensitivity=found.sensitivity,
        stepping=found.safe_sensitivity,
        objective=found.objective,
        statistics=found.statistics,
        edges={edge} if edge else set(),
    )
    return Evaluations(sums, undefined=0)


def _is_thin(extent: Extent) -> bool:
    return extent.constant_outcome or extent.varied.min() < FEW


class SummedEquations:
    """The Newton loop on the sum of some blocks' equations. Its vector has theta, and then each block's others."""

    def __init__(
        self, model: Model, shared: Array, outlines: Mapping[int, Outline], scopes: Mapping[int, Scope]
    ) -> None:
        """`shared` marks theta among the first parameters of a block."""
        self.model, self.outlines, self.p = model, dict(sorted(outlines.items())), int(shared.sum())
        self.scopes = {block: self._tuned(scopes[block], found.statistics) for block, found in self.outlines.items()}
        self.places: dict[int, Array] = {}
        self.size = self.p
        for block, found in self.outlines.items():
            places = np.full(len(found.low), -1)
            places[np.flatnonzero(shared)] = np.arange(self.p)
            n_own = len(places) - self.p
            places[places < 0] = self.size + np.arange(n_own)
            self.places[block], self.size = places, self.size + n_own
        self.solution: newton.Solution | None = None
        self._held: list[tuple[Array, list[Array], Array]] = []  # places, those that they follow, and a guess

    def _tuned(self, scope: Scope, statistics: Any) -> Scope:
        return scope if statistics is None else replace(scope, tuning=self.model._tuning(scope.extent, statistics))

    def joined(self, by_block: Sequence[Array]) -> Array:
        """One vector from each block's, with theta averaged."""
        weights = [np.full(len(at), self.scopes[block].extent.responses) for block, at in self.places.items()]
        return self._added([v * w for v, w in zip(by_block, weights, strict=True)]) / self._added(weights)

    def _added(self, by_block: Sequence[Array]) -> Array:
        return np.bincount(np.concatenate(list(self.places.values())), np.concatenate(by_block))

    def begin(self, extras: Mapping[int, Sequence[tuple[Array, int]]], tolerance: float, collapse: float) -> None:
        """Start from the cells' guesses, or from `extras`: estimates of a block's last parameters, with weights."""
        starts, self.low, self.high = [], np.empty(self.size), np.empty(self.size)
        self.of_mean = np.zeros(self.size, dtype=bool)
        for block, found in self.outlines.items():
            start, at = found.guess / self.scopes[block].extent.responses, self.places[block]
            known = [(values, n) for values, n in extras.get(block, ()) if len(values) == len(found.extra) > 0]
            if known:
                start[-len(found.extra) :] = np.average([v for v, _ in known], axis=0, weights=[n for _, n in known])
            starts.append(start)
            self.low[at], self.high[at], self.of_mean[at[: found.n_mean]] = found.low, found.high, True
        self.problem = newton.Problem(
            start=np.clip(self.joined(starts), self.low, self.high),
            low=self.low,
            high=self.high,
            of_mean=self.of_mean,
            tolerance=tolerance,
            collapse=collapse if found.can_separate else 0.0,
            movable=self._hold_extras_of_thin_blocks(),
        )
        self.restart(self.problem)

    def _hold_extras_of_thin_blocks(self) -> Array:
        """With next to no events, a block's residuals are all alike, and a correlation near one would give it all the
        weight. It takes the other blocks' scale and correlation instead, or with none such its guess.
        """
        movable = np.ones(self.size, dtype=bool)
        extras = {block: at[len(at) - len(self.outlines[block].extra) :] for block, at in self.places.items()}
        thin = [block for block in extras if _is_thin(self.scopes[block].extent)] if len(extras) > 1 else []
        for block in thin:
            alike = [
                extras[j] for j in extras if j not in thin and self.outlines[j].extra == self.outlines[block].extra
            ]
            guess = self.outlines[block].guess / self.scopes[block].extent.responses
            self._held.append((extras[block], alike, guess[len(guess) - len(extras[block]) :]))
            movable[extras[block]] = False
        return movable

    def restart(self, problem: newton.Problem) -> None:
        self.problem, self._loop = problem, newton.iterate(problem)
        self.params = next(self._loop)

    def points(self) -> dict[int, Point]:
        """Where the loop wants the next pass; once it has converged, one step beyond its last."""
        params = self.params.copy()
        for at, others, guess in self._held:
            params[at] = np.clip(
                params[np.array(others)].mean(axis=0) if others else guess, self.low[at], self.high[at]
            )
        return {block: Point(params[at], self.scopes[block]) for block, at in self.places.items()}

    @np.errstate(all="ignore")
    def advance(self, evaluations: Mapping[int, Evaluations]) -> None:
        sums = [evaluations[block].sums for block in self.places]
        totals = None
        if not any(evaluations[block].undefined for block in self.places):
            totals = self._totals([part for part in sums if part is not None])
        self._resume(partial(self._loop.send, totals))

    @np.errstate(all="ignore")
    def give_up(self) -> None:
        """End a loop that is taking too many passes, by refusing every step that it tries."""
        while self.solution is None:
            self._resume(partial(self._loop.send, None))

    def _resume(self, step: Callable[[], Array]) -> None:
        try:
            self.params = step()
        except StopIteration as stop:
            self.solution = solution = stop.value
            last = solution.step if solution.status == "converged" else np.zeros(self.size)
            self.params = newton.move(solution.params, last, self.low, self.high)

    def _totals(self, sums: Sequence[Sums]) -> newton.Totals:
        for block, part in zip(self.places, sums, strict=True):
            self.scopes[block] = self._tuned(self.scopes[block], part.statistics)
        objectives = [part.objective for part in sums if part.objective is not None]
        climbs = not self._held and all(found.is_gradient for found in self.outlines.values())
        has_objective = objectives and (len(sums) == 1 or climbs)
        return newton.Totals(
            scores=self._added([part.scores for part in sums]),
            squares=self._added([part.squares for part in sums]),
            sensitivity=self._arrow([part.sensitivity for part in sums]),
            stepping=self._arrow([part.stepping for part in sums]),
            objective=sum(objectives) if has_objective else None,
            source=sorted({edge for part in sums for edge in part.edges}),
        )

    def _arrow(self, matrices: Sequence[Array]) -> ArrowMatrix:
        orders = [np.argsort(at) for at in self.places.values()]
        parts = [matrix[np.ix_(order, order)] for matrix, order in zip(matrices, orders, strict=True)]
        return ArrowMatrix(parts, [np.sort(at) for at in self.places.values()], self.p)

    @property
    def edges(self) -> list[str]:
        """Words for means that had reached their limit when the loop ended."""
        return self.solution.totals.source if self.solution and self.solution.totals else []

    @property
    def failed(self) -> bool:
        return self.solution is not None and (self.solution.status != "converged" or bool(self.edges))

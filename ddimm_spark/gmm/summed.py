"""The driver's side of a further pass: the blocks' equations added up, with one theta for all."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations import newton
from ddimm_spark.equations.at_a_point import BlockSums, Evaluations, Outline, Point
from ddimm_spark.equations.matrices import ArrowMatrix
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.gmm.support import FEW

# Two more Newton steps follow the loop's end, one before the last pass and one by the cells' lines. They take the place
# of the evaluations by which one cell goes on to `newton.TOLERANCE`.
_TOLERANCE = 1e-4


def _lacks_events(extent: Extent) -> bool:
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
        return scope if statistics is None else replace(scope, tuning=self.model.tuning(scope.extent, statistics))

    def _joined(self, by_block: Sequence[Array]) -> Array:
        """One vector from each block's, with theta averaged."""
        weights = [np.full(len(at), self.scopes[block].extent.responses) for block, at in self.places.items()]
        return self._added([v * w for v, w in zip(by_block, weights, strict=True)]) / self._added(weights)

    def _added(self, by_block: Sequence[Array]) -> Array:
        return np.bincount(np.concatenate(list(self.places.values())), np.concatenate(by_block))

    def begin(self, extras: Mapping[int, Sequence[tuple[Array, int]]], collapse: float) -> None:
        """Start from the cells' guesses, or from `extras`: estimates of a block's last parameters, with weights."""
        starts, self.low, self.high = [], np.empty(self.size), np.empty(self.size)
        of_mean = np.zeros(self.size, dtype=bool)
        for block, found in self.outlines.items():
            start, at = found.guess / self.scopes[block].extent.responses, self.places[block]
            known = [(values, n) for values, n in extras.get(block, ()) if len(values) == len(found.extra) > 0]
            if known:
                start[-len(found.extra) :] = np.average([v for v, _ in known], axis=0, weights=[n for _, n in known])
            starts.append(start)
            self.low[at], self.high[at], of_mean[at[: found.n_mean]] = found.low, found.high, True
        self.problem = newton.Problem(
            start=np.clip(self._joined(starts), self.low, self.high),
            low=self.low,
            high=self.high,
            of_mean=of_mean,
            tolerance=_TOLERANCE,
            collapse=collapse if found.can_separate else 0.0,
            n_responses=sum(self.scopes[block].extent.responses for block in self.outlines),
            movable=self._hold_where_events_lack(),
        )
        self.restart(self.problem)

    def _hold_where_events_lack(self) -> Array:
        """With next to no events, a block's residuals are all alike, and a correlation near one would give it all the
        weight. It takes the other blocks' scale and correlation instead, or with none such its guess.
        """
        movable = np.ones(self.size, dtype=bool)
        extras = {block: at[len(at) - len(self.outlines[block].extra) :] for block, at in self.places.items()}
        lacking = [block for block in extras if _lacks_events(self.scopes[block].extent)] if len(extras) > 1 else []
        for block in lacking:
            alike = [
                extras[j] for j in extras if j not in lacking and self.outlines[j].extra == self.outlines[block].extra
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

    def _totals(self, sums: Sequence[BlockSums]) -> newton.Totals:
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

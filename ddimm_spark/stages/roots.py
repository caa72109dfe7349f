"""The one root finder: for a cell by itself, for a sample, and for the sum over all the cells.

It runs several searches at once, so that one pass serves both the blocks together and each block alone. Where a search
fails, it goes on to the next of its attempts:

1. the model, from the start that it was given;
2. the model, from the root of a simpler one, which itself begins at a constant mean;
3. the model's fallback, from the same.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.least_squares import check_not_exact, project
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.newton import ROUGH, tolerance_for
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.errors import NoRootError
from ddimm_spark.stages.search import Limits, Point, Search, lacks_events

# A cell evaluates at the point for all the blocks together, at that for its block alone, or at both.
TOGETHER, ALONE = "together", "alone"
Which = tuple[str, int]  # one of those, and a block
Points = Mapping[Which, Point]

# Each factor of e in the fall of the curvature takes a pass, and a block alone or a sample is not worth many.
_COLLAPSE, HASTY_COLLAPSE = 1e-9, 1e-4
_MOST_EVALUATIONS, _MOST_ALONE = 200, 30


class Start(NamedTuple):
    """Working parameters from which a block's search begins. The cells guess those that are not given."""

    coefficients: Array
    others: Array | None = None  # the scale and the correlation
    lag: float = 1.0  # at which the last of those is the correlation

    @classmethod
    def at(cls, params: Array, equations: Equations) -> Start:
        count = len(params) - len(equations.extra)
        return cls(params[:count], params[count:], equations.lag_of_rho)

    def params_of(self, equations: Equations) -> Array | None:
        """All the parameters of these equations, if it has them."""
        if self.others is None or len(self.others) != len(equations.extra):
            return None
        params = np.append(self.coefficients, self.others)
        if self.lag != equations.lag_of_rho:
            params[-1] = max(params[-1], 0) ** (equations.lag_of_rho / self.lag)
        return params


Starts = Mapping[Which, Start]


class Evaluator(ABC):
    """Some cells, wherever they are. Whatever they are asked, their answers are added up within each block."""

    extents: Mapping[int, Extent]  # by block

    @abstractmethod
    def equations(self, model: Model, block: int, scope: Scope) -> Equations:
        """Equations that describe the block's parameters."""

    @abstractmethod
    def total(self, model: Model, function: Callable[[Equations, Array], Any], points: Points) -> dict[Which, Any]:
        """Add up a function of each cell's equations and its block's parameters."""

    def evaluate(self, model: Model, points: Points, with_scores: bool) -> dict[Which, Evaluation]:
        """Make one pass. `with_scores`, the cells also keep all that a summary needs."""
        return self.total(model, Equations.evaluate_anywhere, points)

    def known(self, model: Model, points: Points) -> dict[Which, Evaluation] | None:
        """The evaluations at these points, if an earlier pass has made them on its way."""
        return None

    def reached(self, starts: Starts) -> None:  # noqa: B027
        """Record the point that the search has reached, so that a killed job can resume there."""


class InMemory(Evaluator):
    """One cell for each block, in this process."""

    def __init__(self, cells: Mapping[int, Cell], extents: Mapping[int, Extent]) -> None:
        self.cells = cells
        self.extents = extents
        self._bound: dict[int, tuple[Model, Scope, Equations]] = {}

    def equations(self, model: Model, block: int, scope: Scope) -> Equations:
        """Binding can cost more than an evaluation, so the last equations are kept."""
        last = self._bound.get(block)
        if last is None or last[0] is not model or last[1] is not scope:
            last = self._bound[block] = model, scope, model.bind(self.cells[block], scope)
        return last[2]

    @np.errstate(all="ignore")
    def total(self, model: Model, function: Callable[[Equations, Array], Any], points: Points) -> dict[Which, Any]:
        return {
            which: function(self.equations(model, which[1], point.scope), point.params)
            for which, point in points.items()
        }


class FailedSearchError(NoRootError):
    """The last attempt has failed. `stages.failures` puts the search's end into words."""

    def __init__(self, search: Search) -> None:
        super().__init__()
        self.search = search


@dataclass(frozen=True)
class Root:
    """The searches that were made together, with the model whose equations they solved."""

    model: Model
    whole: Search
    alone: dict[int, Search]  # by block
    note: str | None = None  # if that model is a fallback
    scored_at: Points | None = None  # where the cells last kept their scores

    @property
    def searches(self) -> list[tuple[str, Search]]:
        """The whole's, and those of the blocks that may have a root alone."""
        return [(TOGETHER, self.whole), *((ALONE, one) for one in self.alone.values() if not one.failed)]

    def points(self) -> Points:
        return _points(self.searches)

    def starts(self) -> Starts:
        """The same points, as a start for other data."""
        return {which: Start.at(point.params, self.whole.equations[which[1]]) for which, point in self.points().items()}


@dataclass
class RootFinder:
    cells: Evaluator
    shared: Array  # marks θ among a block's coefficients
    with_alone: bool = False  # whether each block's own root is wanted too
    with_scores: bool = False  # whether the cells must keep their scores at the root
    falls_back: bool = True
    collapse: float = _COLLAPSE
    most_evaluations: int = _MOST_EVALUATIONS  # in one search
    most_passes: int | None = None  # in all, with that for the scores. Reaching it is the user's wish, and no error.
    passes: int = 0

    def find(self, model: Model, starts: Starts | None = None) -> Root:
        """Return the root of the first attempt that has one."""
        for attempted, start, note in self._attempts(model, starts):
            root = self._solve(attempted, start, self.shared, self.with_alone, with_scores=self.with_scores)
            if not root.whole.failed:
                return self._scored(replace(root, note=note))
        raise FailedSearchError(root.whole)

    def solve_per_block(self, model: Model, starts: Starts) -> Root:
        """Hold all at the start but the coefficients that are not shared. Those may then run off to infinity."""
        root = self._begin(model, starts, self.shared, with_alone=False, holds_shared=True)
        return self._scored(self._iterate(root, with_scores=False))

    def guess(self, model: Model) -> Points:
        """Give start values from a constant mean, with no search."""
        return self._begin(model, {}, self.shared, with_alone=False).points()

    def _attempts(self, model: Model, starts: Starts | None) -> Iterator[tuple[Model, Starts, str | None]]:
        fallback = model.fallback() if self.falls_back else None
        simpler = None
        if fallback is not None and self.with_alone and model.needs().rooted_blocks:
            simpler = self._simpler_root(model, with_alone=True)
            if any((ALONE, block) not in simpler for block in self.cells.extents):
                yield fallback[0], simpler, fallback[1]
                return
        if starts is not None:
            yield model, starts, None
        if simpler is None:
            simpler = self._simpler_root(model, with_alone=False)
        yield model, simpler, None
        if fallback is not None:
            yield fallback[0], simpler, fallback[1]

    def _simpler_root(self, model: Model, with_alone: bool) -> Starts:
        """Find coefficients to start from. A failure here is final, and shows its cause most clearly."""
        if (starter := model.starter()) is None:
            return {}
        block, extent = next(iter(self.cells.extents.items()))
        n_mean = self.cells.equations(starter, block, Scope(extent)).n_mean
        starts = self._simpler_root(starter, with_alone)
        root = self._solve(starter, starts, self.shared[:n_mean], with_alone, tolerance=ROUGH)
        if root.whole.failed:
            raise FailedSearchError(root.whole)
        return {which: Start(point.params[:n_mean]) for which, point in root.points().items()}

    def _solve(
        self,
        model: Model,
        starts: Starts,
        shared: Array,
        with_alone: bool,
        tolerance: float | None = None,
        with_scores: bool = False,
    ) -> Root:
        return self._iterate(self._begin(model, starts, shared, with_alone, tolerance), with_scores)

    def _begin(
        self,
        model: Model,
        starts: Starts,
        shared: Array,
        with_alone: bool,
        tolerance: float | None = None,
        holds_shared: bool = False,
    ) -> Root:
        """Complete the start values, and set up the searches."""
        extents = self.cells.extents
        scopes = {block: Scope(extent) for block, extent in extents.items()}
        equations = {block: self.cells.equations(model, block, scope) for block, scope in scopes.items()}
        varied = [block for block, extent in extents.items() if with_alone and not extent.too_few_values]
        points: dict[Which, Point] = {}
        to_guess: dict[Which, Point] = {}
        for kind, block in [*((TOGETHER, block) for block in extents), *((ALONE, block) for block in varied)]:
            start = starts.get((kind, block)) or starts.get((TOGETHER, block)) or Start(np.zeros(0))
            params = start.params_of(equations[block])
            if params is None or (kind == TOGETHER and len(extents) > 1 and lacks_events(extents[block])):
                to_guess[kind, block] = Point(start.coefficients, scopes[block])
            else:
                points[kind, block] = Point(params, scopes[block])
        if to_guess:
            everything = reduce(add, extents.values())
            average = model.outcome_family().start_mean(everything.outcome_sum, everything.responses)
            for (kind, block), guesses in self.cells.total(model, partial(_guess, model, average), to_guess).items():
                points[kind, block] = Point(guesses / extents[block].responses, scopes[block])

        exact = tolerance_for(sum(extent.responses for extent in extents.values()))
        limits = Limits(tolerance or exact, self.collapse, self.most_evaluations)
        whole = Search(equations, {block: points[TOGETHER, block] for block in extents}, shared, limits, holds_shared)
        limits = Limits(exact, HASTY_COLLAPSE, _MOST_ALONE)
        alone = {block: Search(equations, {block: points[ALONE, block]}, shared, limits) for block in varied}
        return Root(model, whole, alone)

    def _iterate(self, root: Root, with_scores: bool) -> Root:
        """Evaluate and step until every search has ended. Any pass that may be the last also keeps the scores."""
        if (known := self.cells.known(root.model, root.points())) is not None:
            root.whole.tell([known[TOGETHER, block] for block in root.whole.blocks])
        needs = root.model.needs()
        can_fit_exactly = root.model.outcome_family().is_linear or needs.absorbs
        scored_at = None
        while not root.whole.failed and (going := [pair for pair in root.searches if pair[1].solution is None]):
            if self.most_passes is not None and self.passes + 1 >= self.most_passes:
                return root
            may_be_last = with_scores and all(search.may_end for _, search in going)
            searches = root.searches if may_be_last else going
            self._tune(root.model, searches, needs.tuning)
            points, evaluations = self._pass(root.model, searches, may_be_last)
            if can_fit_exactly:
                self._check_not_exact(evaluations)
            for kind, search in going:
                search.tell([evaluations[kind, block] for block in search.blocks])
            scored_at = points if may_be_last else None
            if with_scores:
                self.cells.reached(root.starts())
        return replace(root, scored_at=scored_at)

    def _scored(self, root: Root) -> Root:
        """Make one more pass for the scores, if they are wanted and the last did not keep them."""
        if not self.with_scores or root.scored_at is not None:
            return root
        self._tune(root.model, root.searches, root.model.needs().tuning)
        return replace(root, scored_at=self._pass(root.model, root.searches, with_scores=True)[0])

    def _tune(self, model: Model, searches: list[tuple[str, Search]], when: str) -> None:
        """Let a method that tunes itself to the data take a look at them, if it is time for that."""
        if untuned := [(kind, search) for kind, search in searches if search.wants_tuning(when)]:
            statistics = self.cells.total(model, _statistics, _points(untuned))
            for kind, search in untuned:
                for block in search.blocks:
                    extent = self.cells.extents[block]
                    search.scopes[block] = Scope(extent, model.tuning(extent, statistics[kind, block]))
                search.is_tuned = True

    def _pass(
        self, model: Model, searches: list[tuple[str, Search]], with_scores: bool
    ) -> tuple[Points, dict[Which, Evaluation]]:
        """Evaluate where the searches want it."""
        self.passes += 1
        points = _points(searches)
        return points, self.cells.evaluate(model, points, with_scores)

    def _check_not_exact(self, evaluations: Mapping[Which, Evaluation]) -> None:
        """Residuals that are only rounding leave no error to estimate, and no scale by which to measure a step."""
        squares = [block.squared_residuals for (kind, _), block in evaluations.items() if kind == TOGETHER]
        if squares and None not in squares:
            whole = reduce(add, self.cells.extents.values())
            check_not_exact(sum(filter(None, squares)) / whole.responses, whole.size_of_outcome**2)


def _points(searches: list[tuple[str, Search]]) -> Points:
    return {(kind, block): point for kind, search in searches for block, point in search.points().items()}


def _guess(model: Model, average: float, equations: Equations, given: Array) -> Array:
    """Guess the parameters, times the cell's responses. With no coefficients, take those that give the `average`."""
    cell = equations.cell
    family = model.outcome_family()
    if len(given):
        beta = given[: cell.n_columns]
    elif family.is_linear or model.needs().absorbs:
        beta = np.zeros(cell.n_columns)
    else:
        beta = project(cell, np.full(cell.n_observations, family.link(np.array(average))))
    guess = equations.guess(beta)
    guess[: len(given)] = given
    return guess * cell.n_responses


def _statistics(equations: Equations, params: Array) -> Any:
    return equations.statistics(params)

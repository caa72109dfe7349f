"""The passes that seek the root of the equations summed over all cells, and each block's own root beside it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations import at_a_point
from ddimm_spark.equations.at_a_point import Point
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import COLLAPSE, ROUGH, check_not_exact
from ddimm_spark.gmm.starts import NO_START, Start
from ddimm_spark.gmm.summary import EvaluatedAt
from ddimm_spark.gmm.summed import SummedEquations
from ddimm_spark.methods.gee import GEE
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages import failures

_MOST_PASSES = 50  # of one loop

# Falls in curvature that mean separation. Each factor of e takes a pass, and a block alone is not worth many.
_COLLAPSE, _COLLAPSE_ALONE = 1e-7, 1e-4
_MOST_PASSES_ALONE = 20

_MOVING = 0.01  # of the largest step
_INFINITE_PER_BLOCK = "The per-block terms are infinite here, as there are no events. Large values stand for them."


# A cell evaluates at the point for all the blocks together, at that for its block alone, or at both.
TOGETHER, ALONE = "together", "alone"
Points = Mapping[tuple[str, int], Point]  # by one of those, and block


class Root(NamedTuple):
    """Where the cells are to give their scores."""

    model: Model
    points: Points
    kind: EvaluatedAt
    rootless: set[int]  # blocks that have no root alone
    notes: dict[int, str]  # by block


class _Loops(NamedTuple):
    whole: SummedEquations
    alone: dict[int, SummedEquations]

    @property
    def rooted(self) -> dict[int, SummedEquations]:
        return {block: one for block, one in self.alone.items() if not one.failed}


@dataclass
class Passes:
    """`most` counts the last pass, for the scores. Reaching it is the user's wish, and no error."""

    cells: Bag[Assembled]
    plan: Plan
    model: Model
    extents: dict[int, Extent]
    most: int | None
    done: int = 0

    @property
    def with_alone(self) -> bool:
        """Whether each block's own root is wanted too."""
        return len(self.extents) > 1 and self.plan.compares_blocks

    def count_one(self) -> str:
        """Count a pass, and give its name."""
        self.done += 1
        return f"further pass {self.done}"

    def converge(self, start: Start | None) -> Root:
        """The method's own root; failing that, the root of its fallback, with a note that says so."""
        fallback = self.model.fallback()
        if fallback is not None and self.model.needs().rooted_blocks and self.with_alone:
            start, every_block_has_root = self._under_independence(with_alone=True)
            if not every_block_has_root:
                return self._root_of_fallback(*fallback, start)
        loops = None if start is None else self._solve(self.model, start)
        if start is None or loops is None or loops.whole.failed:
            start, _ = self._under_independence(with_alone=False)
            loops = self._solve(self.model, start)
        if fallback is not None and loops.whole.failed and not loops.whole.edges:
            return self._root_of_fallback(*fallback, start)
        return self._root(loops, notes={})

    def _root_of_fallback(self, model: Model, note: str, start: Start) -> Root:
        return self._root(self._solve(model, start), dict.fromkeys(self.extents, note))

    def _root(self, loops: _Loops, notes: dict[int, str]) -> Root:
        failures.check_whole(self.plan, loops.whole)
        rootless = self.extents.keys() - loops.rooted.keys() if self.with_alone else set()
        return Root(loops.whole.model, _points(loops.whole, loops.rooted), "shared", rootless, notes)

    def borrow(self, start: Start) -> Root:
        """Hold all but the per-block terms at another run's values."""
        loops, notes = self._begin(self.model, start, self.plan.parameters.mask, with_alone=False), {}
        whole = loops.whole
        per_block = whole.problem.of_mean & (np.arange(whole.size) >= whole.p)
        if per_block.any():
            self.most = None
            whole.restart(replace(whole.problem, movable=per_block, collapse=min(whole.problem.collapse, COLLAPSE)))
            self._iterate(loops)
        if whole.solution is not None and whole.solution.status == "separated":
            moving = whole.solution.blame > _MOVING * whole.solution.blame.max()
            notes = {block: _INFINITE_PER_BLOCK for block, at in whole.places.items() if moving[at].any()}
        return Root(self.model, _points(whole, {}), "borrowed", rootless=set(), notes=notes)

    def _under_independence(self, with_alone: bool) -> tuple[Start, bool]:
        """Coefficients from GEE under independence, which needs no start of its own and shows separation clearly.

        With them comes whether every block that was solved alone has a root.
        """
        if not self.model.needs().linear or self.plan.encoding.outcome.levels:
            return NO_START, True
        family, n_columns = self.model.outcome_family(), self.plan.n_mean
        simple = self.model.starter() or GEE(family.name, family.link.name, alpha=family.alpha)
        loops = self._begin(simple, NO_START, self.plan.parameters.mask[:n_columns], with_alone)
        loops.whole.restart(replace(loops.whole.problem, tolerance=ROUGH))
        self._iterate(loops)
        failures.check_whole(self.plan, loops.whole)
        if family.is_linear and loops.whole.solution is not None and simple is not self.model:
            largest = max(extent.size_of_outcome for extent in self.extents.values())
            check_not_exact(max(point.params[-1] for point in loops.whole.points().values()), largest**2)
        found = {key: point.params[:n_columns] for key, point in _points(loops.whole, loops.rooted).items()}
        together = {block: found[TOGETHER, block] for block in self.extents}
        start = Start(
            together, alone={block: found.get((ALONE, block), together[block]) for block in together}, extras={}
        )
        return start, not with_alone or len(loops.rooted) == len(self.extents)

    def _solve(self, model: Model, start: Start) -> _Loops:
        loops = self._begin(model, start, self.plan.parameters.mask, self.with_alone)
        self._iterate(loops)
        return loops

    def _begin(self, model: Model, start: Start, shared: Array, with_alone: bool) -> _Loops:
        """Ask the cells what each block's parameters are, and set up the loops."""
        scopes = {block: Scope(extent, shared=True) for block, extent in self.extents.items()}
        varied = [block for block, extent in self.extents.items() if with_alone and not extent.too_few_values]
        points = {(TOGETHER, block): Point(start.together.get(block, np.zeros(0)), scopes[block]) for block in scopes}
        points |= {(ALONE, block): Point(start.alone.get(block, np.zeros(0)), scopes[block]) for block in varied}
        everything = reduce(add, self.extents.values())
        average = model.outcome_family().start_mean(everything.outcome_sum, everything.responses)
        outlines = self._over_cells(partial(at_a_point.outline, model, average), points, "preparing further passes")

        whole = SummedEquations(model, shared, {block: outlines[TOGETHER, block] for block in scopes}, scopes)
        whole.begin(start.extras, _COLLAPSE)
        alone = {block: SummedEquations(model, shared, {block: outlines[ALONE, block]}, scopes) for block in varied}
        for one in alone.values():
            one.begin(start.extras, _COLLAPSE_ALONE)
        return _Loops(whole, alone)

    def _iterate(self, loops: _Loops) -> None:
        """Each pass serves every loop that has not ended."""
        whole = loops.whole
        for turn in itertools.count() if self.most is None else range(self.most - 1 - self.done):
            going = {block: one for block, one in loops.alone.items() if not one.solution}
            if whole.failed or (whole.solution and not going):
                return
            points = _points(None if whole.solution else whole, going)
            found = self._over_cells(partial(at_a_point.evaluate, whole.model), points, self.count_one())
            if not whole.solution:
                whole.advance({block: found[TOGETHER, block] for block in self.extents})
            for block, one in going.items():
                one.advance({block: found[ALONE, block]})
                if turn >= _MOST_PASSES_ALONE:
                    one.give_up()
            if turn >= _MOST_PASSES:
                whole.give_up()

    def _over_cells(self, function: Callable[[Cell, Point], Any], points: Points, step: str) -> Any:
        return self.cells.map(partial(_at_points, self.plan, function, points)).total(step)


def _points(whole: SummedEquations | None, alone: Mapping[int, SummedEquations]) -> Points:
    points = {(ALONE, block): one.points()[block] for block, one in alone.items()}
    return points | {(TOGETHER, block): point for block, point in (whole.points() if whole else {}).items()}


def _at_points(
    plan: Plan, function: Callable[[Cell, Point], Any], points: Points, item: Assembled
) -> dict[tuple[str, int], Any]:
    if item.cell is None:
        return {}
    keys = [(kind, item.cell.place.block) for kind in (TOGETHER, ALONE)]
    with naming(plan, item.group, item.cell.place.block):
        return {key: function(item.cell.data, points[key]) for key in keys if key in points}

"""Further passes: Newton steps on the equations summed over all cells, and then the cells' scores at that root.

Each block's own root is sought in the same passes, for its estimates.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.base import Equations, Evaluation, Model
from ddimm_spark.equations.cell import Array
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import COLLAPSE, evaluate_if_defined
from ddimm_spark.equations.working import check_not_exact
from ddimm_spark.errors import FitError, NoRootError
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.profiling import Description, Evaluated, Profile, evaluate_again, evaluate_fully, summarise
from ddimm_spark.gmm.cells.summary import Point as Kind
from ddimm_spark.methods.gee import GEE
from ddimm_spark.passes import failures, summed
from ddimm_spark.passes.starts import NO_START, Start
from ddimm_spark.passes.summed import Point, SummedEquations
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.solve import Assembled, Filled, Solved, naming

MOST_PASSES = 50  # of one loop

# Tolerances are in standard errors, and one more step follows. Passes over small data cost nothing.
_SETTLED, _SETTLED_IF_SMALL, _SMALL_RESPONSES = 0.01, 1e-6, 20_000
_SETTLED_ALONE = 0.1

# Falls in curvature that mean separation. Each factor of e takes a pass, and a block alone is not worth many.
_COLLAPSE, _COLLAPSE_ALONE = 1e-7, 1e-4
_MOST_PASSES_ALONE = 20

TOGETHER, ALONE = "together", "alone"
Points = Mapping[tuple[str, int], Point]  # by TOGETHER or ALONE, and block

_INFINITE_PER_BLOCK = "The per-block terms are infinite here, as there are no events. Large values stand for them."


class Root(NamedTuple):
    """Where the cells are to give their scores."""

    model: Model
    points: Points
    kind: Kind
    rootless: set[int]  # blocks that have no root alone
    notes: dict[int, str]  # by block


@dataclass
class Passes:
    """`most` counts the last pass, for the scores. Reaching it is the user's wish, and no error."""

    cells: Bag[Assembled]
    plan: Plan
    model: Model
    extents: dict[int, Extent]
    most: int | None
    done: int = 0

    def settle(self, start: Start | None) -> Root:
        """Try the start that the cells' lines give, then one from a simpler model, then the method's fallback."""
        whole, suits = None, True
        if self.model._needs().rooted_blocks and len(self.extents) > 1:
            start, suits = self._pilot(with_alone=True)
        if start is not None and suits:
            whole, alone = self._solve(self.model, start)
        if suits and (whole is None or whole.failed):
            start = self._pilot(with_alone=False)[0]
            whole, alone = self._solve(self.model, start)
        notes: dict[int, str] = {}
        if (whole is None or (whole.failed and not whole.edges)) and (fallback := self.model._fallback()) is not None:
            whole, alone = self._solve(fallback[0], start or NO_START)
            notes = dict.fromkeys(self.extents, fallback[1])
        assert whole is not None
        self._check(whole)
        rooted = self._rooted(alone)
        rootless = self.extents.keys() - rooted.keys() if len(self.extents) > 1 else set()
        return Root(whole.model, _points(whole, rooted), "shared", rootless, notes)

    def borrow(self, start: Start) -> Root:
        """Hold all but the per-block terms at another run's values."""
        whole, notes = self._begin(self.model, start, self.plan.parameters.mask, with_alone=False)[0], {}
        own = whole.of_mean & (np.arange(whole.size) >= whole.p)
        if own.any():
            self.most = None
            whole.restart(replace(whole.problem, movable=own, collapse=min(whole.problem.collapse, COLLAPSE)))
            self._iterate(whole, {})
        if whole.solution is not None and whole.solution.status == "separated":
            moving = whole.solution.blame > 0.01 * whole.solution.blame.max()
            notes = {block: _INFINITE_PER_BLOCK for block, at in whole.places.items() if moving[at].any()}
        return Root(self.model, _points(whole, {}), "borrowed", set(), notes)

    def _pilot(self, with_alone: bool) -> tuple[Start, bool]:
        """Coefficients from GEE under independence, which needs no start of its own and shows separation clearly.

        With them comes whether every block that was solved alone has a root.
        """
        family, n_columns = self.model._family(), len(self.plan.encoding.mean.columns)
        pilot = GEE(family.name, family.link.name, alpha=family.alpha)
        if not self.model._needs().linear:
            return NO_START, True
        whole, alone = self._begin(pilot, NO_START, self.plan.parameters.mask[:n_columns], with_alone)
        whole.restart(replace(whole.problem, tolerance=_SETTLED_ALONE))
        self._iterate(whole, alone)
        self._check(whole)
        if family.is_linear and whole.solution is not None:
            largest = max(max(-extent.least_outcome, extent.greatest_outcome) for extent in self.extents.values())
            check_not_exact(max(point.params[-1] for point in whole.points().values()), largest**2)
        rooted = self._rooted(alone)
        points = {key: point.params[:n_columns] for key, point in _points(whole, rooted).items()}
        together = {block: points[TOGETHER, block] for block in self.extents}
        start = Start(together, {block: points.get((ALONE, block), together[block]) for block in together}, {})
        return start, not with_alone or len(rooted) == len(self.extents)

    def _rooted(self, alone: Mapping[int, SummedEquations]) -> dict[int, SummedEquations]:
        return {block: one for block, one in alone.items() if not one.failed}

    def _solve(self, model: Model, start: Start) -> tuple[SummedEquations, dict[int, SummedEquations]]:
        whole, alone = self._begin(model, start, self.plan.parameters.mask, with_alone=len(self.extents) > 1)
        self._iterate(whole, alone)
        return whole, alone

    def _begin(
        self, model: Model, start: Start, shared: Array, with_alone: bool
    ) -> tuple[SummedEquations, dict[int, SummedEquations]]:
        scopes = {block: Scope(extent.thinned(), shared=True) for block, extent in self.extents.items()}
        varied = [block for block, extent in self.extents.items() if with_alone and not extent.constant_outcome]
        points = {(TOGETHER, block): Point(start.together.get(block, np.zeros(0)), scopes[block]) for block in scopes}
        points |= {(ALONE, block): Point(start.alone.get(block, np.zeros(0)), scopes[block]) for block in varied}
        everything = reduce(add, self.extents.values())
        average = model._family().start_mean(everything.outcome_sum, everything.responses)
        outlines = self._over_cells(partial(summed.outline, model, average), points, "preparing further passes")
        small = everything.responses <= _SMALL_RESPONSES
        whole = SummedEquations(model, shared, {block: outlines[TOGETHER, block] for block in scopes}, scopes)
        whole.begin(start.extras, _SETTLED_IF_SMALL if small else _SETTLED, _COLLAPSE)
        alone = {block: SummedEquations(model, shared, {block: outlines[ALONE, block]}, scopes) for block in varied}
        for one in alone.values():
            one.begin(start.extras, _SETTLED_ALONE, _COLLAPSE_ALONE)
        return whole, alone

    def _iterate(self, whole: SummedEquations, alone: Mapping[int, SummedEquations]) -> None:
        """Each pass serves every loop that has not ended."""
        for turn in itertools.count() if self.most is None else range(self.most - 1 - self.done):
            going = {block: one for block, one in alone.items() if not one.solution}
            if whole.failed or (whole.solution and not going):
                return
            self.done += 1
            points = _points(None if whole.solution else whole, going)
            found = self._over_cells(partial(summed.evaluate, whole.model), points, f"further pass {self.done}")
            if not whole.solution:
                whole.advance({block: found[TOGETHER, block] for block in self.extents})
            for block, one in going.items():
                one.advance({block: found[ALONE, block]})
                if turn >= _MOST_PASSES_ALONE:
                    one.give_up()
            if turn >= MOST_PASSES:
                whole.give_up()

    def _over_cells(self, function: Callable[[Filled, Point], Any], points: Points, step: str) -> Any:
        return self.cells.map(partial(_at_points, self.plan, function, points)).total(step)

    def _check(self, whole: SummedEquations) -> None:
        solution = whole.solution
        if solution is None or not whole.failed:
            return
        if whole.edges:
            raise NoRootError(whole.edges[0])
        names = list(self.plan.parameters.shared)
        if solution.status == "separated":
            places = [at[: whole.outlines[block].n_mean] for block, at in whole.places.items()]
            steps, blames = [solution.step[at] for at in places], [solution.blame[at] for at in places]
            raise NoRootError(failures.separation(self.plan, steps, blames, list(whole.places)))
        block, at = next((block, at) for block, at in whole.places.items() if solution.culprit in at)
        extra = whole.outlines[block].extra
        name = [*names[: len(at) - len(extra)], *extra][list(at).index(solution.culprit)]
        raise failures.no_root(solution, name)

    def scores_at(self, root: Root, few_subjects: bool, tasks: int) -> Bag[tuple[int, list[Solved]]]:
        """The last pass. A cell's scores wait by group until its block's summed sensitivity is known."""
        self.done += 1
        parameters, step = self.plan.parameters, f"further pass {self.done}"
        groups = self.cells.map(partial(_last_pass, self.plan, root, few_subjects)).by_key(tasks, step)
        sums = groups.flat_map(lambda item: map(_sensitivities, item[1])).total(step)
        profiles = {
            key: Profile.of(sensitivity, pinned > 0, parameters, self.extents[key[1]].subjects)
            for key, (sensitivity, pinned) in sums.items()
        }
        return groups.map(partial(_summarise_group, parameters, profiles, root._replace(points={})))


def _points(whole: SummedEquations | None, alone: Mapping[int, SummedEquations]) -> Points:
    points = {(ALONE, block): one.points()[block] for block, one in alone.items()}
    return points | {(TOGETHER, block): point for block, point in (whole.points() if whole else {}).items()}


def _at_points(
    plan: Plan, function: Callable[[Filled, Point], Any], points: Points, item: Assembled
) -> dict[tuple[str, int], Any]:
    if item.cell is None:
        return {}
    keys = [(kind, item.cell.place.block) for kind in (TOGETHER, ALONE)]
    with naming(plan, item.group, item.cell.place.block):
        return {key: function(item.cell, points[key]) for key in keys if key in points}


class _Finished(NamedTuple):
    about: Description | None  # None for an empty cell
    evaluated: dict[tuple[str, int], Evaluated]
    dropped: Dropped


def _last_pass(plan: Plan, root: Root, few_subjects: bool, item: Assembled) -> tuple[int, _Finished]:
    if (cell := item.cell) is None:
        return item.group, _Finished(None, {}, item.dropped)
    together, alone = ((kind, cell.place.block) for kind in (TOGETHER, ALONE))

    def at(point: Point) -> tuple[Equations, Array, Evaluation]:
        equations = cell.equations(root.model, point.scope)
        if (last := evaluate_if_defined(equations, point.params)) is None:
            raise FitError("some mean is impossible where the passes ended. Use --refine auto, or another link.")
        return equations, point.params, last

    with naming(plan, item.group, cell.place.block):
        about, evaluated = evaluate_fully(*at(root.points[together]), cell.place, plan.parameters, few_subjects)
        found = {together: evaluated}
        if alone in root.points:
            found[alone] = evaluate_again(*at(root.points[alone]), about, plan.parameters)
    return item.group, _Finished(about, found, item.dropped)


def _sensitivities(cell: _Finished) -> dict[tuple[str, int], tuple[Any, Any]]:
    return {key: (found.sensitivity, found.pinned) for key, found in cell.evaluated.items()}


def _summarise_group(
    parameters: Parameters,
    profiles: Mapping[tuple[str, int], Profile],
    root: Root,
    item: tuple[int, Sequence[_Finished]],
) -> tuple[int, list[Solved]]:
    solved = []
    for about, evaluated, dropped in item[1]:
        if about is None:
            solved.append(Solved(None, dropped))
            continue
        found = {
            kind: summarise(about, cell, profiles[kind, block], parameters, root.kind)
            for (kind, block), cell in evaluated.items()
        }
        if (scores := found.get(TOGETHER)) is not None:
            summary, alone = scores.summary, found.get(ALONE)
            if summary.block in root.rootless:
                alone = replace(scores, summary=replace(summary, point="borrowed"))
            if summary.block in root.notes:
                summary = replace(summary, notes=[*summary.notes, root.notes[summary.block]])
            scores = replace(scores, summary=summary, alone=alone)
        solved.append(Solved(scores, dropped))
    return item[0], solved

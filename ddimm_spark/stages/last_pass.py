"""The last pass: the cells' scores at the root. They wait by group until each block's summed sensitivity is known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.at_a_point import Point
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.solving import evaluate_if_defined
from ddimm_spark.errors import FitError
from ddimm_spark.gmm.evaluation import Description, Evaluated, evaluate_again, evaluate_fully
from ddimm_spark.gmm.leverage import Population
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.profiling import Profile, summarise
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.passes import ALONE, TOGETHER, Passes, Root

Profiles = Mapping[tuple[str, int], Profile]


class _Waiting(NamedTuple):
    about: Description | None  # None for an empty cell
    evaluated: dict[tuple[str, int], Evaluated]
    dropped: Dropped


def scores_at(root: Root, passes: Passes, population: Population, tasks: int) -> Bag[SolvedGroup]:
    parameters, step = passes.plan.parameters, passes.count_one()
    groups = passes.cells.map(partial(_evaluate, passes.plan, root, population)).by_key(tasks, step)
    sums = groups.flat_map(lambda group: map(_to_add, group[1])).total(step)
    profiles = {
        (kind, block): Profile.of(sensitivity, pinned, parameters, passes.extents[block].subjects)
        for (kind, block), (sensitivity, pinned) in sums.items()
    }
    return groups.map(partial(_summarise_group, parameters, profiles, root._replace(points={})))


def _evaluate(plan: Plan, root: Root, population: Population, item: Assembled) -> tuple[int, _Waiting]:
    """One cell's scores at the common root, and at its block's own root if that was found too."""
    if (cell := item.cell) is None:
        return item.group, _Waiting(None, {}, item.dropped)
    together, alone = (TOGETHER, cell.place.block), (ALONE, cell.place.block)

    def at(point: Point) -> tuple[Equations, Array, Evaluation]:
        equations = root.model.bind(cell.data, point.scope)
        if (last := evaluate_if_defined(equations, point.params)) is None:
            raise FitError("some mean is impossible where the passes ended. Use --refine auto, or another link.")
        return equations, point.params, last

    with naming(plan, item.group, cell.place.block):
        about, evaluated = evaluate_fully(*at(root.points[together]), cell.place, plan.parameters, population)
        found = {together: evaluated}
        if alone in root.points:
            found[alone] = evaluate_again(*at(root.points[alone]), about, plan.parameters)
    return item.group, _Waiting(about, found, item.dropped)


def _to_add(cell: _Waiting) -> dict[tuple[str, int], tuple[Array, Array]]:
    """The same parameters are pinned in all of a block's cells, so adding those marks leaves them as they are."""
    return {key: (found.sensitivity, found.pinned) for key, found in cell.evaluated.items()}


def _summarise_group(
    parameters: Parameters, profiles: Profiles, root: Root, item: tuple[int, Sequence[_Waiting]]
) -> SolvedGroup:
    group, cells = item
    return group, [_summarise(parameters, profiles, root, cell) for cell in cells]


def _summarise(parameters: Parameters, profiles: Profiles, root: Root, cell: _Waiting) -> Solved:
    if cell.about is None:
        return Solved(None, cell.dropped)
    found = {
        kind: summarise(cell.about, evaluated, profiles[kind, block], parameters, root.kind)
        for (kind, block), evaluated in cell.evaluated.items()
    }
    scores, alone = found[TOGETHER], found.get(ALONE)
    summary = scores.summary
    if summary.block in root.rootless:
        alone = replace(scores, summary=replace(summary, point="borrowed"))
    if summary.block in root.notes:
        summary = replace(summary, notes=[*summary.notes, root.notes[summary.block]])
    return Solved(replace(scores, summary=summary, alone=alone), cell.dropped, by_time=cell.about.by_time)

"""The first pass of those that seek a common root: what the cells hold, and their equations at a sample's root."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge, union
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.model import Model, Variation
from ddimm_spark.equations.scope import Extent
from ddimm_spark.gmm.cell_output import Filled
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages.combine import Attrition, nothing_left
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.search import Point


@dataclass(frozen=True)
class Specimen:
    """One response of any cell."""

    cell: Cell

    def __add__(self, other: Specimen) -> Specimen:
        return self


class CellEvaluation(NamedTuple):
    """All that a cell emits in a pass for a step."""

    evaluation: Evaluation
    products: Array | None  # of the subjects' scores, where they show who has the events


class Census(NamedTuple):
    """What the cells hold, added up. Its dicts are by block."""

    extents: dict[int, Extent]
    n_independent: int = 0  # the subjects, or their clusters
    attrition: Attrition | None = None
    specimen: Specimen | None = None
    variation: Variation | None = None
    line: CellEvaluation | None = None  # at the sample's root


class _CountedCells(NamedTuple):
    """Some cells of one group, with the ids in each."""

    census: Census
    dropped: Dropped
    subjects: list[Array] | None = None
    independent: list[Array] | None = None


def take_census(job: Job, cells: Bag[Assembled], point: Point | None = None) -> Census:
    """Count what the cells hold, and evaluate them at any `point` from a sample.

    The point has the sample's scope, as that of the whole is not known until this pass has ended.
    """
    of_cells = cells.map(partial(_of_cell, job.plan, job.options.model, point))
    census = job.by_group(of_cells, "reading").map(_of_group).total("reading")
    if census is None or not census.extents:
        raise nothing_left(job, census and census.attrition)
    return census._replace(extents=dict(sorted(census.extents.items())))


def line_at(plan: Plan, cell: Filled, equations: Equations, params: Array) -> CellEvaluation:
    """Evaluate, and drop the subjects' scores."""
    evaluation = equations.evaluate_anywhere(params)
    products = None
    if equations.can_separate and evaluation.scores is not None:
        products = cell.place.by_cluster(evaluation.scores.leading(len(plan.parameters.mask))).gram()
    return CellEvaluation(replace(evaluation, scores=None), products)


def _of_cell(plan: Plan, model: Model, point: Point | None, item: Assembled) -> tuple[int, _CountedCells]:
    if (cell := item.cell) is None:
        return item.group, _CountedCells(Census({}), item.dropped)
    block = cell.place.block
    with naming(plan, item.group, block):
        line = None
        if point is not None and np.isin(cell.extent.times, point.scope.extent.times).all():
            line = line_at(plan, cell, model.bind(cell.data, point.scope), point.params)
        elif point is not None:  # the sample has no parameters for some of these times
            line = CellEvaluation(Evaluation.undefined(len(point.params)), None)
        census = Census(
            extents={block: cell.extent},
            specimen=Specimen(cell.data.first_row()),
            variation=model.variation(cell.data),
            line=line,
        )
    return item.group, _CountedCells(census, item.dropped, [cell.place.subjects], [cell.place.independent])


def _of_group(item: tuple[int, Sequence[_CountedCells]]) -> Census:
    counted: _CountedCells = reduce(merge, item[1])
    attrition = Attrition.of(counted.dropped, _distinct(counted.subjects))
    return counted.census._replace(n_independent=len(_distinct(counted.independent)), attrition=attrition)


def _distinct(of_cells: list[Array] | None) -> Array:
    if of_cells is None:
        return np.zeros(0)
    return of_cells[0] if len(of_cells) == 1 else union(of_cells)

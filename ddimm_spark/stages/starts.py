"""Start values for the passes: from a sample, from the cells that found their own roots, or from another run.

A poor start costs passes, and nothing else.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.equations.matrices import generalised_inverse, independent
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.stages.cut import Cells
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.roots import (
    ALONE,
    HASTY_COLLAPSE,
    TOGETHER,
    FailedSearchError,
    InMemory,
    RootFinder,
    Start,
    Starts,
    Which,
)
from ddimm_spark.stages.search import Point


class SampleRoot(NamedTuple):
    start: Start
    point: Point | None  # the same with the sample's scope, if the equations can be evaluated there as they are


def from_sample(job: Job, cells: Cells) -> SampleRoot | None:
    """Solve a sample's equations in one task. Give None where it finds no root, or there are several blocks."""
    if len(job.plan.blocks) > 1:
        return None
    solve = partial(_of_sample, job.options.model, job.plan.parameters.mask)
    return next(iter(cells.sample().flat_map(solve).collect("starting")), None)


def _of_sample(model: Model, shared: Array, item: Assembled) -> Iterator[SampleRoot]:
    """Solve the sample. What is wrong with it may not be wrong with the whole, so nothing is refused here."""
    if item.cell is None or item.cell.extent.too_few_values:
        return
    sample = InMemory({0: item.cell.data}, {0: item.cell.extent})
    try:
        root = RootFinder(sample, shared, falls_back=False, collapse=HASTY_COLLAPSE).find(model)
    except FailedSearchError as error:
        yield from _without_escape(model, sample, error)
    except (InputError, np.linalg.LinAlgError):
        return
    else:
        yield SampleRoot(root.starts()[TOGETHER, 0], root.points()[TOGETHER, 0])


def _without_escape(model: Model, sample: InMemory, error: FailedSearchError) -> Iterator[SampleRoot]:
    """Put back to their start the coefficients that are infinite because a level has no event in the sample."""
    search = error.search
    if search.solution is None or not search.escaping.any() or model.needs().tuning == "always":
        return
    scope = Scope(sample.extents[0])
    equations = sample.equations(model, 0, scope)
    beta = np.where(search.escaping, search.problem.start, search.solution.params)[: equations.cell.n_columns]
    params = equations.guess(beta)
    yield SampleRoot(Start.at(params, equations), Point(params, scope))


def from_lines(cells: Sequence[Summary], blocks: Collection[int], parameters: Parameters) -> Starts | None:
    """The roots of the cells' straight lines added up. None unless they identify every coefficient."""
    by_block: dict[int, list[Summary]] = {block: [] for block in blocks}
    for cell in sorted(cells, key=lambda cell: cell.key):
        by_block[cell.block].append(cell)
    if not cells or not independent(sum(cell.A for cell in cells) @ parameters.shared_basis).all():
        return None
    if parameters.per_block and not all(by_block.values()):
        return None
    theta = _root(cells, np.zeros(len(parameters.names)), parameters)
    starts: dict[Which, Start] = {}
    for block, members in by_block.items():
        starts[TOGETHER, block] = _start_at(theta, members, parameters)
        if members:
            starts[ALONE, block] = _start_at(_root(members, theta, parameters), members, parameters)
    return starts


def from_run(estimate: Array, cells: Sequence[Summary], parameters: Parameters, blocks: Collection[int]) -> Starts:
    """Another run's estimate, with the average of its cells' other parameters in every block."""
    theta = np.where(np.isnan(estimate), cells[0].theta, estimate)
    rooted = [cell for cell in cells if cell.point != "borrowed"] or cells
    return dict.fromkeys(((TOGETHER, block) for block in blocks), _start_at(theta, rooted, parameters))


def _root(cells: Sequence[Summary], near: Array, parameters: Parameters) -> Array:
    """Solve the cells' lines. What they do not identify stays as in `near`."""
    a = sum(cell.A for cell in cells)
    b = sum(cell.b for cell in cells)
    basis = parameters.shared_basis
    return near + basis @ generalised_inverse(a @ basis) @ (b - a @ near)


def _start_at(theta: Array, cells: Sequence[Summary], parameters: Parameters) -> Start:
    """Complete a θ with the averages of these cells' other parameters, each weighted by its responses."""
    n_terms = len(parameters.per_block)
    total, weight = np.zeros((2, n_terms))
    for cell in cells:
        values = cell.nuisance[:n_terms] - cell.nuisance_slope[:n_terms] @ (theta - cell.theta)
        total += cell.n_observations * np.nan_to_num(values)
        weight += cell.n_observations * np.isfinite(values)
    coefficients = np.empty(len(parameters.mask))
    coefficients[parameters.mask] = theta
    coefficients[~parameters.mask] = total / np.maximum(weight, 1)
    working = np.linalg.solve(parameters.basis, coefficients)
    if not cells:
        return Start(working)
    largest = max(cells, key=lambda cell: cell.n_observations)
    alike = [cell for cell in cells if (len(cell.working), cell.lag) == (len(largest.working), largest.lag)]
    others = np.average([cell.working for cell in alike], axis=0, weights=[cell.n_observations for cell in alike])
    return Start(working, others[len(working) :], largest.lag)

"""The main job: cut, solve, sum and combine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.data.cutting import Cutter
from ddimm_spark.data.plan import Plan
from ddimm_spark.engines.base import Bag
from ddimm_spark.errors import InputError
from ddimm_spark.gmm import combination
from ddimm_spark.gmm.combination import Combination, FirstLook, Setting
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.merging import merge
from ddimm_spark.gmm.summary import Key, Summary
from ddimm_spark.spec import Options
from ddimm_spark.stages import solving
from ddimm_spark.stages.overlap import Presence, overlap
from ddimm_spark.stages.planning import Job
from ddimm_spark.stages.routing import cell_parts
from ddimm_spark.stages.solving import Shelf, Solved

SolvedGroup = tuple[int, list[Solved]]
Cells = Mapping[Key, Summary]

_SETTLED = 0.01  # refinement stops at a step of this many standard errors


class Fit(NamedTuple):
    combination: Combination
    dropped: list[dict[str, Any]]
    refinements: int
    warnings: list[str]


class Census(NamedTuple):
    responses: dict[int, int]  # dropped, by step
    subjects: dict[int, int]
    spans: list[tuple[Any, Any]]  # each group's least and greatest id


def fit(job: Job, shelf: Shelf | None) -> Fit:
    engine, plan, options = job.engine, job.plan, job.options
    cutter, n_blocks = Cutter(job.reader, plan, options.model), len(plan.blocks)
    finished = sorted(shelf.finished()) if shelf else []
    parts = cell_parts(job, cutter, [group * n_blocks + block for group, block, _ in finished])
    solved = parts.map(partial(solving.solve, cutter, shelf))
    if shelf and finished:
        solved = solved.union(engine.spread(finished).map(lambda key: (key[0], shelf.load(key))))
    groups = solved.by_key(group_tasks(len(plan.groups), engine.workers), "solving cells")

    setting = setting_of(plan, options)._replace(piece=options.like is not None)
    first, census = groups.map(partial(_first_look, setting)).total("solving cells") or (None, Census({}, {}, []))
    if first is None:
        raise InputError("No response is left: every row lacks some variable. Check the columns and --missing.")
    _check_groups_apart(groups, census, job)

    cells: Cells = {}
    passes, step = 0, 0.0
    while passes < options.refine and (not passes or step > _SETTLED):
        before = combination.estimate(first, setting).minimum
        known = {cell.key: cell for cell in first.cells}
        passes += 1
        cells = cell_parts(job, cutter).map(partial(solving.refine, cutter, known, before.theta)).total("refining")
        first = total_of(groups, n_blocks, cells, partial(combination.first_look, setting=setting))
        moved = combination.estimate(first, setting).minimum.theta - before.theta
        step = float(np.max(np.abs(moved) / before.errors))
    warnings = []
    if step > 10 * _SETTLED:
        warnings.append(
            f"The last of {passes} refinement(s) moved an estimate by {step:.2g} standard errors. Raise --refine."
        )

    # A cell's bias is of order 1 / (its responses), and the combined error of order 1 / sqrt(all responses).
    sizes = [cell.n_observations for cell in first.cells]
    if not (passes or options.model._family().is_linear) and len(sizes) > max(0.2 * sum(sizes) ** 0.5, 1):
        warnings.append(
            f"Cells average {np.mean(sizes):,.0f} responses, and their bias may rival the combined standard errors. "
            "Add --refine, or use fewer groups or blocks."
        )

    dropped = [
        {"reason": reason, "responses": census.responses[at], "subjects": census.subjects.get(at, 0)}
        for at, reason in enumerate(cutter.reasons)
        if at in census.responses
    ]
    return Fit(
        combination.combine(first, partial(total_of, groups, n_blocks, cells), setting), dropped, passes, warnings
    )


def setting_of(plan: Plan, options: Options) -> Setting:
    return Setting(options.combine, options.small_sample, plan.parameters, plan.block_labels, plan.group_labels)


def group_tasks(n_groups: int, workers: int) -> int:
    """Scores are small beside the data, so a task can hold those of several groups."""
    return max(min(n_groups, workers), n_groups // 16)


def total_of(groups: Bag[SolvedGroup], n_blocks: int, cells: Cells, function: Callable[[Group], Any]) -> Any:
    """The merged value of a function over all groups, with the summaries in `cells` replacing the first ones."""
    return groups.flat_map(partial(_stacked, n_blocks, cells)).map(function).total("combining")


def _stacked(n_blocks: int, cells: Cells, item: SolvedGroup) -> Iterator[Group]:
    scores = [solved.scores for solved in item[1] if solved.scores is not None]
    if scores:
        yield Group(item[0], [replace(s, summary=cells.get(s.summary.key, s.summary)) for s in scores], n_blocks)


def _first_look(setting: Setting, item: SolvedGroup) -> tuple[FirstLook | None, Census]:
    dropped = reduce(merge, (solved.dropped for solved in item[1]))
    for group in _stacked(len(setting.blocks), {}, item):
        census = Census(dropped.responses, dropped.subjects(group.subjects), [(group.subjects[0], group.subjects[-1])])
        return combination.first_look(group, setting), census
    return None, Census(dropped.responses, dropped.subjects(np.zeros(0)), [])


def _check_groups_apart(groups: Bag[SolvedGroup], census: Census, job: Job) -> None:
    """A hash keeps subjects apart by itself, and so do ranges of ids that do not meet."""
    cut, spans = job.plan.groups, sorted(census.spans)
    if (cut.column is None and not cut.by_file) or all(a[1] < b[0] for a, b in pairwise(spans)):
        return
    stacked = groups.flat_map(partial(_stacked, len(job.plan.blocks), {}))
    links = overlap(
        stacked.map(lambda group: Presence(group.index, 0, group.subjects)), group_tasks(len(cut), job.engine.workers)
    ).links
    for (a, b), subjects in sorted(links.items())[:1]:
        raise InputError(
            f"Subject {min(subjects)} is in two groups, {cut.labels[a]} and {cut.labels[b]} (--groups "
            f"{job.options.groups}). A group must hold whole subjects: use a column that is constant within a "
            "subject, or a count."
        )

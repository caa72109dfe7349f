"""The main job: cut, solve, combine, and refine where one step is not enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add, attrgetter
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import FitError, InputError, NoRootError, StalledError
from ddimm_spark.gmm import accuracy, combination
from ddimm_spark.gmm.cells.group import Group
from ddimm_spark.gmm.cells.summary import Key, Summary
from ddimm_spark.gmm.combination import Combination, FirstLook, Setting
from ddimm_spark.merging import merge
from ddimm_spark.options.fit import Options
from ddimm_spark.passes import failures
from ddimm_spark.passes import settling as refining
from ddimm_spark.passes import starts as starting
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.cut import cell_parts
from ddimm_spark.stages.overlap import Presence, overlap
from ddimm_spark.stages.plan import Job
from ddimm_spark.stages.solve import Assembled, CellSolver, Shelf, Solved, assemble_cell

SolvedGroup = tuple[int, list[Solved]]
Cells = Mapping[Key, Summary]

_SETTLED = 0.01  # the paper's iteration stops at a step of this many standard errors
_MANY_CELLS = 100
_UNSETTLED = 0.1  # a last step of more than this many gets a warning


class Shelves(NamedTuple):
    """A killed job resumes from the first pass's cells, so those of further passes are kept apart."""

    first: Shelf
    settled: Shelf


class Census(NamedTuple):
    responses: dict[int, int]  # dropped, by step
    subjects: dict[int, int]
    spans: list[tuple[Any, Any]]  # each group's least and greatest id
    extents: dict[int, Extent] | None  # by block
    failures: dict[tuple[int, int], NoRootError] | None  # the cells with no root, by group and block


@dataclass(frozen=True)
class Pass:
    """The cells' scores by group, and the first look at them."""

    groups: Bag[SolvedGroup]
    setting: Setting
    first: FirstLook | None  # None where no cell has a root
    census: Census
    replaced: Cells = field(default_factory=dict)  # summaries that stand in for those beside the scores
    refinements: int = 0
    reason: str | None = None
    warnings: tuple[str, ...] = ()


class Fit(NamedTuple):
    combination: Combination
    dropped: list[dict[str, Any]]
    refinements: int
    reason: str | None  # for the refinements


def fit(job: Job, shelves: Shelves | None, like: Combination | None = None) -> Fit:
    plan, options, n_blocks = job.plan, job.options, len(job.plan.blocks)
    cutter, shelf = Cutter(job.reader, plan, options.model), shelves.first if shelves else None
    can_share = options.rule(n_blocks) != "paper" and (options.refine != 0 or like is not None)
    solver = CellSolver(plan, options.model, job.few_subjects, can_share, _groups_to_solve(job), shelf)
    finished = sorted(shelf.finished()) if shelf else []
    with ExitStack() as stack:

        def cells_but(left_out: list[Key]) -> Bag[Assembled]:
            parts = cell_parts(job, cutter, [group * n_blocks + block for group, block, _ in left_out])
            cells = parts.map(partial(assemble_cell, cutter))
            returns = not left_out and not options.one_pass
            return stack.enter_context(cells.kept(attrgetter("n_bytes"))) if returns else cells

        cells = cells_but(finished)
        solved = cells.map(solver)
        if shelf and finished:
            solved = solved.union(job.engine.spread(finished).map(lambda key: (key[0], shelf.load(key))))
        setting = setting_of(plan, options)._replace(piece=like is not None)
        done = _look(solved.by_key(group_tasks(len(plan.groups), job.engine.workers), "solving cells"), setting)
        if done.first is None and not done.census.extents:
            raise InputError("No response is left: every row lacks some variable. Check the columns and --missing.")
        if reason := _reason_to_refine(job, done, can_share, like is not None):
            if finished:
                cells = cells_but([])
                done = replace(done, census=done.census._replace(extents=cells.map(_extent).total("reading")))
            done = (
                _iterate_paper(job, cells, solver, done)
                if setting.rule == "paper"
                else _settle(job, cells, done, like, stack)
            )
            done = replace(done, reason=done.reason or reason)
            if shelves and setting.rule != "paper":
                done.groups.flat_map(lambda item: item[1]).map(partial(_save, shelves.settled)).total("storing scores")
        _check_groups_apart(done.groups, done.census, job)
        return _combined(done, cutter)


def _groups_to_solve(job: Job) -> int:
    """Where many small cells make further passes certain, a few of them are enough for a start."""
    n_groups, p = len(job.plan.groups), len(job.plan.parameters.names)
    if job.options.one_pass or job.n_subjects is None or n_groups * len(job.plan.blocks) < _MANY_CELLS:
        return n_groups
    return math.ceil(n_groups / 10) if accuracy.surely_too_small(job.n_subjects / n_groups, p) else n_groups


def setting_of(plan: Plan, options: Options) -> Setting:
    rule = options.rule(len(plan.blocks))
    one_step = options.refine == 0 or rule == "paper"
    return Setting(rule, options.small_sample, plan.parameters, plan.block_labels, plan.group_labels, one_step)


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


def _look(groups: Bag[SolvedGroup], setting: Setting) -> Pass:
    first, census = groups.map(partial(_first_look, setting)).total("solving cells") or (
        None,
        Census({}, {}, [], {}, {}),
    )
    return Pass(groups, setting, first, census)


def _first_look(setting: Setting, item: SolvedGroup) -> tuple[FirstLook | None, Census]:
    _, dropped, extents, failed = reduce(merge, (solved._replace(scores=None) for solved in item[1]))
    for group in _stacked(len(setting.blocks), {}, item):
        spans = [(group.subjects[0], group.subjects[-1])]
        census = Census(dropped.responses, dropped.subjects(group.subjects), spans, extents, failed)
        return None if failed and setting.rule == "paper" else combination.first_look(group, setting), census
    return None, Census(dropped.responses, dropped.subjects(np.zeros(0)), [], extents, failed)


def _extent(item: Assembled) -> dict[int, Extent]:
    return {} if item.cell is None else {item.cell.place.block: item.cell.extent}


def _save(shelf: Shelf, solved: Solved) -> None:
    if solved.scores is not None:
        shelf.save(solved)


def _reason_to_refine(job: Job, done: Pass, can_share: bool, can_borrow: bool) -> str | None:
    plan, options = job.plan, job.options
    several = len(plan.blocks) * len(plan.groups) > 1
    if _groups_to_solve(job) < len(plan.groups):
        return accuracy.GROUPS_TOO_SMALL
    if failed := done.census.failures:
        (cell, why), count = min(failed.items()), len(failed)
        can_fall_back = isinstance(why, StalledError) and options.model._fallback() is not None
        if not several and not (can_share and (can_borrow or can_fall_back)):
            raise FitError(_in_the_whole(str(why)))
        if not can_share:
            remedy = "With --combine pooled" if done.setting.rule == "paper" else "Without --refine 0"
            raise FitError(f"In {plan.describe([cell])}: {why} {remedy}, a cell needs no root of its own.")
        return f"{count:,} {'cell has' if count == 1 else 'cells have'} no root alone"
    assert done.first is not None
    if options.one_pass:
        return None
    if options.refine != "auto":
        return "as asked" if len(done.first.cells) > 1 or done.setting.rule == "paper" else None
    if len(done.first.cells) == 1:
        return None
    if options.combine == "average":
        return "for the ordinary estimate and its errors"
    return combination.reason_to_settle(done.first, done.setting)


def _in_the_whole(why: str) -> str:
    return f"In the data as a whole: {why}"


def _settle(job: Job, cells: Bag[Assembled], first: Pass, like: Combination | None, stack: ExitStack) -> Pass:
    plan, options, extents = job.plan, job.options, first.census.extents or {}
    limited = options.refine not in ("auto", 0)
    passes = refining.Passes(
        cells, plan, options.model, dict(sorted(extents.items())), int(options.refine) if limited else None
    )
    rooted, reason = first.first.cells if first.first else [], None
    try:
        if (whole := reduce(add, extents.values())).constant_outcome:
            raise NoRootError(failures.constant(plan, whole, everywhere=True))
        most_have_roots = len(rooted) > len(first.census.failures or ())  # otherwise those that do are flukes
        root = passes.settle(starting.from_lines(rooted, extents.keys(), plan.parameters) if most_have_roots else None)
    except NoRootError as error:
        why = _likeliest_cause(error, first)
        if like is None:
            raise FitError(_in_the_whole(why)) from None
        root = passes.borrow(starting.from_run(like, plan.parameters, extents.keys()))
        reason = "at the estimate of the run that --like names"
    groups = passes.scores_at(root, job.few_subjects, group_tasks(len(plan.groups), job.engine.workers))
    groups = stack.enter_context(groups.kept(lambda _: 0))
    done = _look(groups, first.setting._replace(with_alone=len(extents) > 1 and root.kind == "shared"))
    assert done.first is not None
    known = {cell.key: cell for cell in rooted}
    done = replace(
        done, first=done.first._replace(cells=[_with_own_root(c, known.get(c.key)) for c in done.first.cells])
    )
    warnings: tuple[str, ...] = ()
    if root.kind == "borrowed":
        warnings = (f"{BORROWED} {why[0].upper()}{why[1:].split('. ')[0]}.",)
    elif limited and done.first is not None:
        average = combination.average_of(done.first, done.setting).minimum
        moves = np.abs(average.theta - done.first.cells[0].theta) / average.errors
        warnings = _unsettled(passes.done, float(moves[average.estimable].max(initial=0)))
    return replace(done, refinements=passes.done, reason=reason, warnings=warnings)


BORROWED = "These data alone have no estimate, so they are kept for combining with other runs."


def _likeliest_cause(error: NoRootError, first: Pass) -> str:
    """A loop that stalled says little. What every cell met by itself says more."""
    causes = {str(cause) for cause in (first.census.failures or {}).values()}
    return causes.pop() if isinstance(error, StalledError) and first.first is None and len(causes) == 1 else str(error)


def _with_own_root(settled: Summary, first: Summary | None) -> Summary:
    """What the cell found alone stays on record."""
    if first is None:
        return settled
    alike = first.own_names == settled.own_names
    return replace(settled, iterations=first.iterations, own_alone=first.own_alone if alike else settled.own_alone)


def _iterate_paper(job: Job, cells: Bag[Assembled], solver: CellSolver, done: Pass) -> Pass:
    """The paper's iterated GMM: the cells are relinearised at the common theta, with V held."""
    first, replaced, passes, step = done.first, done.replaced, 0, np.inf
    assert first is not None
    while passes < int(job.options.refine) and step > _SETTLED:
        before, known = combination.choose(first, done.setting).main.minimum, {cell.key: cell for cell in first.cells}
        passes += 1
        replaced = cells.map(partial(solver.relinearised, known, before.theta)).total(f"further pass {passes}")
        look = partial(combination.first_look, setting=done.setting)
        first = total_of(done.groups, len(job.plan.blocks), replaced, look)
        moved = combination.choose(first, done.setting).main.minimum.theta - before.theta
        step = float(np.max(np.abs(moved) / before.errors))
    return replace(done, first=first, replaced=replaced, refinements=passes, warnings=_unsettled(passes, step))


def _unsettled(passes: int, step: float) -> tuple[str, ...]:
    if step <= _UNSETTLED:
        return ()
    return (f"The last of {passes} refinement(s) moved an estimate by {step:.2g} standard errors. Raise --refine.",)


def _combined(done: Pass, cutter: Cutter) -> Fit:
    first, setting, census, warnings = done.first, done.setting, done.census, list(done.warnings)
    assert first is not None
    found = combination.combine(first, partial(total_of, done.groups, len(setting.blocks), done.replaced), setting)
    if setting.one_step and not done.refinements and (off := combination.off_the_lines(first, setting)):
        remedy = "Add --refine" if setting.rule == "paper" else "Leave out --refine 0"
        found.warnings.append(f"{off} {remedy}.")
    if first.cells[0].point == "borrowed":
        found = combination.without_estimate(found)
    dropped = [
        {"reason": reason, "responses": census.responses[at], "subjects": census.subjects.get(at, 0)}
        for at, reason in enumerate(cutter.reasons)
        if at in census.responses
    ]
    return Fit(replace(found, warnings=warnings + found.warnings), dropped, done.refinements, done.reason)


def _check_groups_apart(groups: Bag[SolvedGroup], census: Census, job: Job) -> None:
    """A hash keeps subjects apart by itself, and so do ranges of ids that do not meet."""
    cut, spans = job.plan.groups, sorted(census.spans)
    if (cut.column is None and not cut.by_file) or all(a[1] < b[0] for a, b in pairwise(spans)):
        return
    stacked = groups.flat_map(partial(_stacked, len(job.plan.blocks), {}))
    links = overlap(
        stacked.map(lambda group: Presence(group.index, 0, group.subjects)), group_tasks(len(cut), job.engine.workers)
    ).links
    if links:
        (a, b), subjects = min(links.items())
        raise InputError(
            f"Subject {min(subjects)} is in two groups, {cut.labels[a]} and {cut.labels[b]} (--groups "
            f"{job.options.groups}). A group must hold whole subjects: use a column that is constant within a "
            "subject, or a count."
        )

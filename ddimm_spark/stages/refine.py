"""The refine step: whether one pass is enough, and the further ones where it is not."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.cells.solved import SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import FitError, NoRootError, StalledError, without_remedy
from ddimm_spark.gmm import choice, one_pass, starts
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.sums import sum_moments
from ddimm_spark.stages import failures
from ddimm_spark.stages.combine import Refinement, Sums, add_up
from ddimm_spark.stages.cut import Cells
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.last_pass import scores_at
from ddimm_spark.stages.passes import Passes, Root
from ddimm_spark.stages.solve import CellSolver, Checkpoint, groups_to_solve

_SMALL_STEP = 0.01  # the paper's iteration stops at a step of this many standard errors
_LARGE_STEP = 0.1  # a last step of more than this many gets a warning
_ORDINARY = "for the ordinary estimate and its errors"


def expects_further_passes(job: Job) -> bool:
    """Whether the plan alone shows that the cells are worth keeping."""
    options, n_groups = job.options, len(job.plan.groups)
    if options.one_pass or job.plan.n_cells == 1:
        return options.ordinal
    too_small = one_pass.is_out_of_reach((job.n_subjects or np.inf) / n_groups, len(job.plan.parameters.names))
    return too_small or options.ordinal or options.needs_common_root or options.refine != "auto"


def reason_to_refine(job: Job, sums: Sums) -> str | None:
    """Words for the summary; None where the first pass stands."""
    options = job.options
    if groups_to_solve(job) < len(job.plan.groups):
        return _ORDINARY if options.needs_common_root else one_pass.GROUPS_TOO_SMALL
    if failed := sums.counts.failures:
        _check_recoverable(job, *min(failed.items()))
        return f"{len(failed):,} {'cell has' if len(failed) == 1 else 'cells have'} no root alone"
    if options.one_pass or (len(sums.cells) == 1 and job.rule.seeks_common_root):
        return None
    if options.refine != "auto":
        return "as asked"
    if options.named_rule == "average":
        return _ORDINARY
    assert sums.moments is not None
    return choice.objection_to_one_pass(sums.moments, sums.setting)


def _check_recoverable(job: Job, cell: tuple[int, int], why: NoRootError) -> None:
    """Refuse a cell with no root, unless further passes have other cells, another run or a fallback to draw on."""
    can_fall_back = job.options.model.fallback() is not None  # a loop that diverges can look like separation
    if job.plan.n_cells == 1 and (job.needs_every_root or not (job.like or can_fall_back)):
        raise FitError(f"In the data as a whole: {why}")
    if job.needs_every_root:
        remedy = "Without --refine 0" if job.rule.seeks_common_root else "With --combine pooled"
        raise FitError(f"In {job.plan.describe([cell])}: {why} {remedy}, a cell needs no root of its own.")


def refine(job: Job, cells: Cells, first: Sums, reason: str) -> Sums:
    was_resumed, cells = not cells.complete, cells.kept(job)
    if was_resumed:
        first = replace(first, counts=first.counts._replace(extents=cells.bag.map(_extent).total("reading")))
    if not job.rule.seeks_common_root:
        return _iterate_as_the_paper(job, cells.bag, first, reason)
    return _converge(job, cells.bag, first, reason)


def _extent(item: Assembled) -> dict[int, Extent]:
    return {} if item.cell is None else {item.cell.place.block: item.cell.extent}


def _converge(job: Job, cells: Bag[Assembled], first: Sums, reason: str) -> Sums:
    """Find the root of the summed equations, and add up the cells' scores there."""
    extents = dict(sorted(first.counts.extents.items()))
    most = None if job.options.refine in ("auto", 0) else int(job.options.refine)
    passes = Passes(cells, job.plan, job.options.model, extents, most)
    root, why_none = _root(job, passes, first)
    sums = _added_at(root, job, passes, with_alone=passes.with_alone and why_none is None)
    assert sums.moments is not None
    known = {cell.key: cell for cell in first.cells}
    moments = sums.moments._replace(cells=[_with_own_root(cell, known.get(cell.key)) for cell in sums.cells])

    refinement = Refinement(passes.done, reason)
    if why_none is not None:
        refinement = Refinement(passes.done, "at the estimate of the run that --like names", (_borrowed(why_none),))
    elif most is not None:
        average = choice.average_of(moments, sums.setting).minimum
        step = (np.abs(average.theta - sums.cells[0].theta) / average.errors)[average.estimable].max(initial=0)
        refinement = Refinement(passes.done, reason, _warning_of_step(passes.done, step))
    return replace(sums, moments=moments, refinement=refinement, counts=sums.counts._replace(extents=extents))


def _added_at(root: Root, job: Job, passes: Passes, with_alone: bool) -> Sums:
    groups = job.keep(scores_at(root, passes, job.population, job.group_tasks), _bytes_of_scores)
    return add_up(job, groups, with_alone=with_alone, step="combining")


def _bytes_of_scores(group: SolvedGroup) -> int:
    return sum(cell.scores.u.nbytes * (2 if cell.scores.alone else 1) for cell in group[1] if cell.scores)


def _root(job: Job, passes: Passes, first: Sums) -> tuple[Root, str | None]:
    """Where there is none, the point that --like lends, and why."""
    parameters, blocks = job.plan.parameters, passes.extents.keys()
    try:
        if (whole := reduce(add, passes.extents.values())).too_few_values:
            raise NoRootError(failures.too_few_values(job.plan, whole, everywhere=True))
        most_have_roots = len(first.cells) > len(first.counts.failures)  # otherwise those that do are flukes
        return passes.converge(starts.from_lines(first.cells, blocks, parameters) if most_have_roots else None), None
    except NoRootError as error:
        why = _likeliest_cause(error, first)
    if job.like is None:
        raise FitError(f"In the data as a whole: {why}")
    earlier = job.like.combination
    return passes.borrow(starts.from_run(earlier.estimate.theta, earlier.cells, parameters, blocks)), why


def _likeliest_cause(error: NoRootError, first: Sums) -> str:
    """A loop that stalled says little. What every cell met by itself says more."""
    causes = {str(cause) for cause in first.counts.failures.values()}
    return causes.pop() if isinstance(error, StalledError) and not first.cells and len(causes) == 1 else str(error)


def _with_own_root(converged: Summary, first: Summary | None) -> Summary:
    """What the cell found alone stays on record."""
    if first is None:
        return converged
    alone = first.nuisance_alone if first.nuisance_names == converged.nuisance_names else converged.nuisance_alone
    return replace(converged, iterations=first.iterations, nuisance_alone=alone)


def _iterate_as_the_paper(job: Job, cells: Bag[Assembled], sums: Sums, reason: str) -> Sums:
    """The paper's iterated GMM: the cells are relinearised at the common theta, with V held."""
    solver, passes, step = CellSolver.of(job, Checkpoint()), 0, np.inf
    assert sums.moments is not None
    before = choice.choose(sums.moments, sums.setting).main.minimum
    while passes < int(job.options.refine) and step > _SMALL_STEP:
        passes, known = passes + 1, {cell.key: cell for cell in sums.cells}
        lines = cells.map(partial(solver.relinearised, known, before.theta)).total(f"further pass {passes}")
        sums = replace(sums, replaced=lines)
        moments = sums.total(partial(sum_moments, setting=sums.setting))
        after, sums = choice.choose(moments, sums.setting).main.minimum, replace(sums, moments=moments)
        step, before = float(np.max(np.abs(after.theta - before.theta) / before.errors)), after
    return replace(sums, refinement=Refinement(passes, reason, _warning_of_step(passes, step)))


def _warning_of_step(passes: int, step: float) -> tuple[str, ...]:
    if step <= _LARGE_STEP:
        return ()
    return (f"The last of {passes} refinement(s) moved an estimate by {step:.2g} standard errors. Raise --refine.",)


def _borrowed(why: str) -> str:
    cause = without_remedy(why)
    return (
        "These data alone have no estimate, so they are kept for combining with other runs. "
        f"{cause[0].upper()}{cause[1:]}."
    )

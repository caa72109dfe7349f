"""The paper's route: each cell is solved alone, and one GMM step follows. Where that is not enough, passes follow."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import merge
from ddimm_spark.cells.solved import Solved, SolvedGroup, side_by_side
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.model import Variation
from ddimm_spark.errors import FitError
from ddimm_spark.gmm import one_pass
from ddimm_spark.gmm.rules import Setting
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.sums import MomentSums
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages import starts
from ddimm_spark.stages.census import take_census
from ddimm_spark.stages.combine import (
    FOR_THE_ORDINARY_ESTIMATE,
    Attrition,
    Refinement,
    ScoredGroups,
    nothing_left,
    setting_of,
)
from ddimm_spark.stages.cut import cut
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.ordinary import sums_at_root
from ddimm_spark.stages.passes import Passes
from ddimm_spark.stages.simplify import Facts
from ddimm_spark.stages.solve import CellSolver
from ddimm_spark.stages.storage import Checkpoint, Storage

_SMALL_STEP = 0.01  # the paper's iteration stops at a step of this many standard errors


class _FirstPass(NamedTuple):
    """What the reduce step gives."""

    moments: MomentSums | None  # None where no cell has a root
    attrition: Attrition
    reports: Solved  # the cells', added up without their scores


class PapersRoute:
    """The paper's route for one job. Making one takes the first pass, whose `facts` may call for a simpler model."""

    def __init__(self, job: Job, storage: Storage) -> None:
        self.job = job
        self.storage = storage
        checkpoint = storage.first_pass(job)
        self.cells = cut(job, skip=checkpoint.finished())
        self._is_kept = self.cells.complete and _expects_further_passes(job)
        if self._is_kept:
            self.cells = self.cells.kept(job)
        self.groups = self._solved(checkpoint)  # map: a cell to its summary and scores
        self.setting = setting_of(job.plan, job.options, job.route, extends_a_run=job.like is not None)
        first: _FirstPass | None = self.groups.map(partial(_of_group, self.setting)).total("solving cells")  # reduce
        if first is None or (first.moments is None and not first.reports.rootless):
            raise nothing_left(job, first and first.attrition)
        self.first = first
        self.summaries = first.moments.cells if first.moments else []
        self.failures = first.reports.failures or {}

        solved = {cell.block for cell in self.summaries}
        rootless = first.reports.rootless or {}
        variation = None
        if job.options.model.needs().absorbs and self.summaries:
            variation = Variation(np.sum([cell.A for cell in self.summaries], axis=0), n_changes=1)
        unsolved = {block: extent for block, extent in rootless.items() if block not in solved}
        n_independent = first.moments.n_clusters if first.moments else 0
        self.facts = Facts(solved | rootless.keys(), unsolved, variation, n_independent)

    def _solved(self, checkpoint: Checkpoint) -> Bag[SolvedGroup]:
        """Every cell's output, gathered by group. Those that a killed attempt had finished are loaded."""
        job = self.job
        solved = self.cells.bag.map(CellSolver.of(job, checkpoint))
        if not self.cells.complete:
            finished = job.engine.spread([(key[0], checkpoint.loader(key)) for key in sorted(checkpoint.finished())])
            solved = solved.union(finished.map(lambda item: (item[0], item[1]())))
        return solved.by_key(job.group_tasks, "solving cells")

    def finish(self) -> ScoredGroups:
        reason = self._reason_to_go_on()
        if reason is not None and not self._is_kept:
            self.cells = self.cells.kept(self.job)
        if reason is None:
            sums = self._sums_of_first_pass()
        elif self.job.route.rule.seeks_common_root:
            sums = self._at_common_root(reason)
        else:
            sums = self._iterated(reason)
        self.storage.keep(sums.groups, of_first_pass=sums.groups is self.groups)
        return sums

    def _sums_of_first_pass(self) -> ScoredGroups:
        assert self.first.moments is not None
        return ScoredGroups(
            self.groups, self.setting, self.first.moments, self.first.attrition, self.first.reports.seen
        )

    def _reason_to_go_on(self) -> str | None:
        """Say in the summary's words why further passes are needed, or give None where the first stands."""
        job = self.job
        route = job.route
        if self.failures:
            cell, why = min(self.failures.items())
            if job.needs_every_root and job.plan.n_cells == 1:
                raise FitError(job.plan.of_the_whole(str(why)))
            if job.needs_every_root:
                remedy = "Without --refine 0" if route.rule.seeks_common_root else "With --combine pooled"
                raise FitError(job.plan.located(f"{why} {remedy}, a cell needs no root of its own.", [cell]))
            return f"{len(self.failures):,} {'cell has' if len(self.failures) == 1 else 'cells have'} no root alone"
        if route.further_passes == "never" or (len(self.summaries) == 1 and route.rule.seeks_common_root):
            return None
        if route.further_passes == "always":
            return FOR_THE_ORDINARY_ESTIMATE if route.most_passes is None else "as asked"
        assert self.first.moments is not None
        return one_pass.objection(self.summaries, self.setting.rule.estimators(self.first.moments, self.setting))

    def _at_common_root(self, reason: str) -> ScoredGroups:
        """Go on by the ordinary route, from the cells' lines. What each cell found alone stays on record."""
        job = self.job
        passes = Passes(job, self.cells.bag, take_census(job, self.cells.bag), self.storage)
        start = self.storage.last_point()
        if start is None and len(self.summaries) > len(self.failures):  # otherwise the cells with roots are flukes
            start = starts.from_lines(self.summaries, passes.extents, job.plan.parameters)
        causes = {str(cause) for cause in self.failures.values()}
        cause = causes.pop() if not self.summaries and len(causes) == 1 else None
        sums = sums_at_root(passes, start, reason, cause)
        known = {cell.key: cell for cell in self.summaries}
        cells = [_with_own_root(cell, known.get(cell.key)) for cell in sums.cells]
        return replace(sums, moments=sums.moments._replace(cells=cells))

    def _iterated(self, reason: str) -> ScoredGroups:
        """The paper's iterated GMM: the cells are relinearised at the common theta, with V held."""
        solver = CellSolver.of(self.job, Checkpoint())
        sums = self._sums_of_first_pass()
        before = sums.setting.choose(sums.moments).main.minimum
        passes = 0
        step = np.inf
        while passes < (self.job.route.most_passes or 0) and step > _SMALL_STEP:
            passes += 1
            relinearised = partial(solver.relinearised, {cell.key: cell for cell in sums.cells}, before.theta)
            sums = replace(sums, replaced=self.cells.bag.map(relinearised).total(f"pass {passes + 1}"))
            sums = replace(sums, moments=sums.total(sums.setting.sum_group))
            after = sums.setting.choose(sums.moments).main.minimum
            step = float(np.max(np.abs(after.theta - before.theta) / before.errors))
            before = after
        return replace(sums, refinement=Refinement.limited(passes, reason, step))


def _expects_further_passes(job: Job) -> bool:
    """Whether the plan alone shows that the cells are worth keeping. An ordinal fit reads them again for its test."""
    if job.options.ordinal:
        return True
    if job.route.further_passes == "never" or job.plan.n_cells == 1:
        return False
    subjects_a_group = (job.n_subjects or np.inf) / len(job.plan.groups)
    return job.route.further_passes == "always" or one_pass.is_out_of_reach(
        subjects_a_group, len(job.plan.parameters.names)
    )


def _of_group(setting: Setting, item: SolvedGroup) -> _FirstPass:
    reports = reduce(merge, (solved._replace(scores=None) for solved in item[1]))
    group = next(side_by_side(len(setting.blocks), {}, item), None)
    attrition = Attrition.of(reports.dropped, np.zeros(0) if group is None else group.subject_ids)
    reports = reports._replace(dropped=Dropped({}, []))
    if group is None or (reports.failures and not setting.rule.seeks_common_root):
        return _FirstPass(None, attrition, reports)
    return _FirstPass(setting.sum_group(group), attrition, reports)


def _with_own_root(converged: Summary, first: Summary | None) -> Summary:
    if first is None:
        return converged
    alone = first.nuisance_alone if first.nuisance_names == converged.nuisance_names else converged.nuisance_alone
    return replace(converged, iterations=first.iterations, nuisance_alone=alone)

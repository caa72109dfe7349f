"""The ordinary route, from the cells to the scores at the root of all their equations together.

    cells → start → evaluate and step, until the step is negligible → scores

A cell is some whole subjects' responses, ready for the kernel, and its extent is their counts and ranges. The paper's
further passes are the last two steps, on its own cells. docs/contributing.md has a glossary.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from ddimm_spark.errors import FitError, NoRootError, StalledError, without_remedy
from ddimm_spark.gmm.rules import average_of
from ddimm_spark.stages import failures, starts
from ddimm_spark.stages.census import take_census
from ddimm_spark.stages.combine import FOR_THE_ORDINARY_ESTIMATE, Refinement, ScoredGroups
from ddimm_spark.stages.cut import cut
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.passes import Passes
from ddimm_spark.stages.roots import TOGETHER, FailedSearchError, RootFinder, Starts
from ddimm_spark.stages.scoring import sum_scores
from ddimm_spark.stages.simplify import Facts
from ddimm_spark.stages.storage import Storage

_INFINITE_PER_BLOCK = "The per-block terms are infinite here, as there are no events. Large values stand for them."


class OrdinaryRoute:
    """The ordinary route for one job. Making one takes the first pass, whose `facts` may simplify the model."""

    def __init__(self, job: Job, storage: Storage) -> None:
        self.job = job
        self.storage = storage
        storage.first_pass(job)
        self.cells = cut(job).kept(job)
        self.start = storage.last_point()
        sample = starts.from_sample(job, self.cells) if self.start is None else None
        if sample is not None:
            self.start = {(TOGETHER, 0): sample.start}
        census = take_census(job, self.cells.bag, sample and sample.point)
        self.passes = Passes(job, self.cells.bag, census, storage, sample and sample.start)
        self.facts = Facts(set(census.extents), census.extents, census.variation, census.n_independent)

    def finish(self) -> ScoredGroups:
        sums = sums_at_root(self.passes, self.start, FOR_THE_ORDINARY_ESTIMATE)
        self.storage.keep(sums.groups, of_first_pass=False)
        return sums


def sums_at_root(passes: Passes, start: Starts | None, reason: str, cause: str | None = None) -> ScoredGroups:
    """Step to the root, and sum the scores there. `reason` says why, and `cause` what every cell has failed for."""
    job = passes.job
    plan = job.plan
    with_alone = len(passes.extents) > 1 and plan.compares_blocks and not job.route.is_ordinary
    finder = RootFinder(passes, plan.parameters.mask, with_alone, with_scores=True, most_passes=job.route.most_passes)
    try:
        if (whole := reduce(add, passes.extents.values())).too_few_values:
            raise NoRootError(failures.too_few_values(plan, whole, everywhere=True))
        root = finder.find(job.options.model, start)
    except NoRootError as error:
        worded = failures.explained(plan, error.search) if isinstance(error, FailedSearchError) else error
        why = cause if cause and isinstance(worded, StalledError) else str(worded)
        if job.like is None:
            raise FitError(plan.of_the_whole(why)) from None
        return _borrowed(passes, why)

    notes = dict.fromkeys(passes.extents, root.note) if root.note else {}
    sums = sum_scores(passes, root, "shared", notes, with_alone)
    if job.route.is_ordinary:
        return sums
    refinement = Refinement(passes.count, reason)
    if job.route.most_passes is not None:
        average = average_of(sums.moments, sums.setting).minimum
        step = (np.abs(average.theta - sums.cells[0].theta) / average.errors)[average.estimable].max(initial=0)
        refinement = Refinement.limited(passes.count, reason, step)
    return replace(sums, refinement=refinement)


def _borrowed(passes: Passes, why: str) -> ScoredGroups:
    """Evaluate data that have no root at the estimate of the run that they extend, to be combined with it."""
    job = passes.job
    assert job.like is not None
    earlier = job.like.combination
    start = starts.from_run(earlier.estimate.theta, earlier.cells, job.plan.parameters, passes.extents)
    root = RootFinder(passes, job.plan.parameters.mask, with_scores=True).solve_per_block(job.options.model, start)
    escaping = root.whole.escaping
    notes = {block: _INFINITE_PER_BLOCK for block, at in root.whole.places.items() if escaping[at].any()}
    cause = without_remedy(why)
    warning = (
        "These data alone have no estimate, so they are kept for combining with other runs. "
        f"{cause[0].upper()}{cause[1:]}."
    )
    refinement = Refinement(passes.count, "at the estimate of the run that --like names", (warning,))
    return replace(sum_scores(passes, root, "borrowed", notes, with_alone=False), refinement=refinement)

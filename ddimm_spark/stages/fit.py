"""The whole method, stage by stage."""

from __future__ import annotations

from ddimm_spark.stages.absorbing import without_absorbed
from ddimm_spark.stages.combine import Fit, Sums, add_up, combine
from ddimm_spark.stages.cut import Cells, cut
from ddimm_spark.stages.eventless import without_eventless_blocks, without_eventless_levels
from ddimm_spark.stages.job import Earlier, Job, Opened
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.proportional_odds import proportional_odds
from ddimm_spark.stages.refine import expects_further_passes, reason_to_refine, refine
from ddimm_spark.stages.solve import Storage, solve


def fit(opened: Opened, like: Earlier | None, storage: Storage) -> Fit:
    job = plan(opened, like)  # one look at the keys: levels, blocks and groups
    job = without_eventless_levels(opened, job)  # for counts with fixed effects
    job, cells, sums = to_sums(job, storage)
    done = combine(job, sums)  # the GMM step on the driver, then the jackknife over the scores
    return done._replace(proportional_odds=proportional_odds(job, cells, done.combination))  # for ordinal outcomes


def to_sums(job: Job, storage: Storage) -> tuple[Job, Cells, Sums]:
    """The job is a simpler one if the cells show that some blocks or columns must go."""
    checkpoint = storage.first_pass(job)  # the cells that a killed attempt had finished

    cells = cut(job, skip=checkpoint.finished())  # responses to cells
    if cells.complete and expects_further_passes(job):
        cells = cells.kept(job)
    groups = solve(job, cells, checkpoint)  # map: a cell to its summary and scores
    sums = add_up(job, groups)  # reduce: A, b and V
    if simpler := without_eventless_blocks(job, sums):
        return to_sums(simpler, storage)

    if reason := reason_to_refine(job, sums):  # by the options, or else by gmm/one_pass.py
        sums = refine(job, cells, sums, reason)
    if simpler := without_absorbed(job, sums):
        return to_sums(simpler, storage)
    storage.keep(sums.groups, of_first_pass=sums.groups is groups)
    return job, cells, sums

"""A fit from start to finish: the plan, one of the two routes to the scores, and from those the errors."""

from __future__ import annotations

from ddimm_spark.stages.combine import Fit, combine
from ddimm_spark.stages.job import Earlier, Job, Opened
from ddimm_spark.stages.ordinary import OrdinaryRoute
from ddimm_spark.stages.paper import PapersRoute
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.proportional_odds import proportional_odds
from ddimm_spark.stages.simplify import simplify, without_eventless_levels
from ddimm_spark.stages.storage import Storage


def fit(opened: Opened, like: Earlier | None, storage: Storage) -> Fit:
    job = plan(opened, like)  # one look at the keys: the route, the levels and the cuts
    job = without_eventless_levels(opened, job)
    route = first_pass(job, storage)

    # That may show that some responses or columns must go. The job then begins again without them.
    while (simpler := simplify(job, route.facts)) is not None:
        job = simpler
        route = first_pass(job, storage)

    sums = route.finish()  # any further passes, and the sums of the scores
    done = combine(job, sums)  # the estimate from the sums, and its errors from the subjects' influences
    return done._replace(proportional_odds=proportional_odds(job, route.cells, done.combination))


def first_pass(job: Job, storage: Storage) -> OrdinaryRoute | PapersRoute:
    return PapersRoute(job, storage) if job.route.solves_cells else OrdinaryRoute(job, storage)

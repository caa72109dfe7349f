"""A fit from start to finish: the plan, one of the two routes to the scores, and from those the errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ddimm_spark.stages.combine import Fit, combine
from ddimm_spark.stages.job import Check, Earlier, Job, Opened
from ddimm_spark.stages.ordinary import OrdinaryRoute
from ddimm_spark.stages.paper import PapersRoute
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.proportional_odds import proportional_odds
from ddimm_spark.stages.simplify import simplify, without_eventless_levels
from ddimm_spark.stages.storage import Storage


def fit(opened: Opened, like: Earlier | None, storage: Storage, checks: Mapping[str, Check]) -> Fit:
    job = plan(opened, like)  # one look at the keys: the route, the levels and the cuts
    job = replace(without_eventless_levels(opened, job), checks=checks)
    route = first_pass(job, storage)  # the first pass
    scores = route.finish()  # any further passes, and the sums of the scores
    done = combine(route.job, scores)  # the estimate from the sums, and its errors from the subjects' influences
    test = proportional_odds(route.job, route.cells, done.combination)
    return done._replace(proportional_odds=test, cells=route.cells.bag if route.cells.complete else None)


def first_pass(job: Job, storage: Storage) -> OrdinaryRoute | PapersRoute:
    """Take the first pass. If it shows that some responses or columns must go, begin again without them."""
    while True:
        route = PapersRoute(job, storage) if job.route.solves_cells else OrdinaryRoute(job, storage)
        if (simpler := simplify(job, route.facts)) is None:
            return route
        job = simpler

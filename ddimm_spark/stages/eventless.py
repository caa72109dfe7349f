"""Leaving out a block that has its own intercept and no events.

That intercept is infinite, and its responses then say nothing about the shared terms.
"""

from __future__ import annotations

from dataclasses import replace

from ddimm_spark.errors import listing
from ddimm_spark.stages.combine import Sums
from ddimm_spark.stages.job import Job


def without_eventless(job: Job, sums: Sums) -> Job | None:
    """None where there is no such block. A run that extends another keeps it, since that one may have events there."""
    plan, family, extents = job.plan, job.options.model.outcome_family(), sums.counts.extents
    if "Intercept" not in plan.parameters.per_block or job.like or job.options.ordinal or not family.link.unitless:
        return None
    edges = {"binomial": (0, 1) if family.link.name != "log" else (0,), "poisson": (0,), "negative-binomial": (0,)}
    unsolved = extents.keys() - {cell.block for cell in sums.cells}
    certain = [
        [block, int(extents[block].least_outcome)]
        for block in sorted(unsolved)
        if extents[block].constant_outcome and extents[block].least_outcome in edges.get(family.name, ())
    ]
    if not certain or len(certain) == len({*extents, *(cell.block for cell in sums.cells)}):
        return None
    warning = (
        f"{plan.encoding.outcome.name} never varies in block {listing(plan.block_labels[at] for at, _ in certain)}, so "
        "its intercept is infinite. Its responses say nothing about the other terms, and were left out."
    )
    return replace(
        job, plan=replace(plan, blocks=replace(plan.blocks, certain=certain)), warnings=[*job.warnings, warning]
    )

"""Leaving out responses that have an intercept of their own and no events: a block, or a level of a fixed effect.

That intercept is infinite, and the responses then say nothing about the other terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import listing
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.encoding import Encoding, single_column
from ddimm_spark.responses.dropping import KEPT, first_missing
from ddimm_spark.responses.frame import Frame, Labels, label, n_rows, select
from ddimm_spark.responses.reader import Condition
from ddimm_spark.stages.combine import Sums
from ddimm_spark.stages.job import Job, Opened
from ddimm_spark.stages.plan import plan as plan_job
from ddimm_spark.stages.predicting.reading import Responses


def without_eventless_blocks(job: Job, sums: Sums) -> Job | None:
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


def without_eventless_levels(opened: Opened, job: Job) -> Job:
    """It takes a pass over the data, and another plan if there are such levels.

    A run that extends another keeps the levels that the other has, since that one has events in them.
    """
    encoding, options = job.plan.encoding, job.options
    effects = [factor for factor in encoding.mean.factors if factor.name in job.plan.parameters.effects]
    if not effects or options.model.outcome_family().is_linear:
        return job
    responses = Responses(opened, job.plan, [options.subject, *job.reader.columns], as_fitted=True)
    found, eventless = responses.total(partial(_levels, encoding, effects), "counting events"), []
    for factor, (seen, with_events) in zip(effects, found, strict=True):
        kept = with_events | {str(label(level)) for level in factor.levels or () if job.like}
        if kept and seen - kept:
            eventless.append(replace(factor, levels=sorted(seen - kept)))
    return plan_job(opened, job.like, rows=_OutsideLevels(eventless, job.reader.subset)) if eventless else job


def _levels(encoding: Encoding, effects: list[Factor], frame: Frame, _weights: Array) -> tuple[Any, ...]:
    """For each effect, the levels that these rows have, and those that have an event."""

    def names(labels: Labels) -> set[str]:
        return {str(label(value)) for value in labels.used().values}

    events = np.flatnonzero(single_column(encoding.outcome, frame))
    return tuple((names(labels), names(labels[events])) for labels in (one.labels(frame) for one in effects))


@dataclass(frozen=True)
class _OutsideLevels:
    """The rows of the subset, if there is one, that have none of these factors' levels."""

    factors: list[Factor]
    subset: Condition | None

    @property
    def variables(self) -> list[str]:
        own = [name for factor in self.factors for name in factor.variables]
        return [*own, *(self.subset.variables if self.subset else ())]

    @property
    def reason(self) -> str:
        levels = (f"{factor.name} = {listing(factor.levels or ())}" for factor in self.factors)
        words = f"no event at {', or at '.join(levels)}"
        return f"{self.subset.reason}, or {words}" if self.subset else words

    def marks(self, frame: Frame) -> Array:
        marks = self.subset.marks(frame) if self.subset else np.ones(n_rows(frame), dtype=bool)
        for factor in self.factors:
            lacking = first_missing(frame, factor.variables)
            known = np.arange(len(marks)) if lacking is None else np.flatnonzero(lacking == KEPT)
            marks[known] &= (
                factor.codes(select({name: frame[name] for name in factor.variables}, known), strict=False) < 0
            )
        return marks

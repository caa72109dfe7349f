"""Simplifying the model, where some responses or columns turn out to say nothing about the coefficients.

Responses that have an intercept of their own and no events make it infinite, and then say nothing about the other
terms: a level of a fixed effect, or a block. And fixed effects may leave a column no variation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.matrices import ABSORBED, independent, solve_subset
from ddimm_spark.equations.model import Variation
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import FitError, listing
from ddimm_spark.formulas.design import Design, Factor
from ddimm_spark.formulas.encoding import Encoding, single_column
from ddimm_spark.formulas.learn import of_named_references
from ddimm_spark.gmm.visible import SMALL_SAMPLE
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.dropping import KEPT, first_missing
from ddimm_spark.responses.frame import Frame, Labels, label, n_rows, select
from ddimm_spark.responses.reader import Condition
from ddimm_spark.stages.job import Job, Opened
from ddimm_spark.stages.plan import plan as plan_job
from ddimm_spark.stages.predicting.reading import Responses


class Facts(NamedTuple):
    """What a first pass has shown."""

    blocks: set[int]  # that have responses
    unsolved: dict[int, Extent]  # by block, for those in which no cell is known to have a root
    variation: Variation | None
    n_independent: int  # the subjects or clusters that are left


def simplify(job: Job, facts: Facts) -> Job | None:
    """Give the job to run instead, or None if this one stands.

    It leaves out blocks or columns, or treats the sample as small now that some subjects have been dropped.
    """
    if facts.n_independent <= SMALL_SAMPLE and not job.population.may_be_small:  # the plan counted some who have gone
        return replace(job, n_subjects=SMALL_SAMPLE)
    if job.like is not None:  # the run that it extends may have events, or variation, where it has none
        return None
    return _without_eventless_blocks(job, facts) or _without_absorbed(job, facts)


def _without_eventless_blocks(job: Job, facts: Facts) -> Job | None:
    plan = job.plan
    family = job.options.model.outcome_family()
    extents = facts.unsolved
    if "Intercept" not in plan.parameters.per_block or job.options.ordinal or not family.link.unitless:
        return None
    edges = {"binomial": (0, 1) if family.link.name != "log" else (0,), "poisson": (0,), "negative-binomial": (0,)}
    eventless = [
        [block, int(extents[block].least_outcome)]
        for block in sorted(extents)
        if extents[block].constant_outcome and extents[block].least_outcome in edges.get(family.name, ())
    ]
    if not eventless or len(eventless) == len(facts.blocks):
        return None
    labels = listing(plan.block_labels[at] for at, _ in eventless)
    warning = (
        f"{plan.encoding.outcome.name} never varies in block {labels}, so its intercept is infinite. "
        "Its responses say nothing about the other terms, and were left out."
    )
    return replace(
        job, plan=replace(plan, blocks=replace(plan.blocks, left_out=eventless)), warnings=[*job.warnings, warning]
    )


def without_eventless_levels(opened: Opened, job: Job) -> Job:
    """Count a fixed effect's events, and plan again if a level has none. Cells cannot be made until levels are settled.

    A run that extends another keeps the levels that the other has, since that one has events in them.
    """
    encoding, options = job.plan.encoding, job.options
    effects = [factor for factor in encoding.mean.factors if factor.name in job.plan.parameters.effects]
    if not effects or options.model.outcome_family().is_linear:
        return job
    responses = Responses(opened, job.plan, [options.subject, *job.reader.columns], as_fitted=True)
    levels = responses.total(partial(_levels, encoding, effects), "counting events")
    eventless = []
    for factor, (seen, with_events) in zip(effects, levels, strict=True):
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

    def settled(self, columns: Mapping[str, Column], date_format: str | None) -> Condition:
        return self  # its subset comes from a job that has settled it

    def marks(self, frame: Frame) -> Array:
        marks = self.subset.marks(frame) if self.subset else np.ones(n_rows(frame), dtype=bool)
        for factor in self.factors:
            lacking = first_missing(frame, factor.variables)
            known = np.arange(len(marks)) if lacking is None else np.flatnonzero(lacking == KEPT)
            rows = select({name: frame[name] for name in factor.variables}, known)
            marks[known] &= factor.codes(rows, strict=False) < 0
        return marks


def _without_absorbed(job: Job, facts: Facts) -> Job | None:
    if facts.variation is None:
        return None
    if not facts.variation.n_changes:
        raise FitError("The outcome never changes within a subject, so the effects absorb it. Leave out the |.")
    plan, parameters = job.plan, job.plan.parameters
    kept, warnings = unabsorbed(plan.encoding.mean, parameters.is_fixed_effect, facts.variation.products)
    if kept.all():
        return None
    mean = replace(plan.encoding.mean, columns=[plan.encoding.mean.columns[at] for at in np.flatnonzero(kept)])
    shared = dict.fromkeys(mean.names, True)
    plan = replace(
        plan,
        encoding=replace(plan.encoding, designs={"mean": mean}),
        parameters=replace(parameters, is_shared=shared, basis=np.eye(len(shared)), terms=mean.terms),
    )
    return replace(job, plan=plan, warnings=[*job.warnings, *warnings])


def unabsorbed(mean: Design, of_effects: Array, products: Array) -> tuple[Array, list[str]]:
    """Mark the columns to keep under fixed effects, from their products within subjects, and warn of the others."""
    is_reference = of_named_references(mean)
    kept, needs = _identified(products, of_effects, is_reference)
    names = np.array(mean.names)
    causes = []
    if (steady := ~of_effects & (products.diagonal() == 0)).any():
        causes.append(f"{listing(names[steady])}, which never changes within a subject")
    if (absorbed := ~of_effects & ~kept & ~steady & ~(is_reference & (needs.sum(axis=0) > 0))).any():
        causes.append(f"{listing(names[absorbed])}, which the fixed effects and the other terms absorb")
    if not (kept & ~of_effects).any():
        raise FitError(f"No term is left without {'; and '.join(causes)}. Name one that changes, or leave out the |.")
    warnings = [f"Dropped {cause}." for cause in causes]
    of_levels = [len({part.levels is None for part in column.parts}) > 1 for column in mean.columns]
    if ((steady | absorbed) & of_levels).any():  # such a number is not centred, and its changes can be lost in rounding
        warnings[-1] += (
            " If a number there is large beside its changes, as a month written 202001 is, subtract a constant."
        )
    if (depending := needs @ absorbed).any():
        warnings.append(
            f"The data do not identify {listing(names[depending])}. Those estimates take "
            f"{listing(names[absorbed & (depending @ needs)])} as zero, and would change if another column were "
            "dropped. Name a reference, as in C(year, Treatment(2013)). An event study with no never-treated units "
            "needs two."
        )
    return kept, warnings


def _identified(a: Array, of_effects: Array, is_reference: Array) -> tuple[Array, csr_array]:
    """Mark the columns to keep: the effects first, then the terms in their order, and named references last.

    The matrix marks, in the column of each term that is dropped, the kept terms of which it is a mix.
    """
    terms = np.flatnonzero(~of_effects)
    terms = terms[np.argsort(is_reference[terms], kind="stable")]
    among, across, own = a[of_effects][:, of_effects], a[of_effects][:, terms], a[terms][:, terms]
    kept = np.zeros(len(a), dtype=bool)
    kept[of_effects] = independent(among)
    left = own - across.T @ solve_subset(among, across, kept[of_effects])
    varies = left.diagonal() > ABSORBED * own.diagonal()
    left *= np.outer(varies, varies)
    kept[terms] = independent(left)
    sizes = np.sqrt(left.diagonal())
    mixes = solve_subset(left, left, kept[terms]) * ~kept[terms]
    rows, columns = np.nonzero(np.abs(mixes) * sizes[:, None] > np.sqrt(ABSORBED) * sizes)
    return kept, csr_array((np.ones(len(rows), dtype=bool), (terms[rows], terms[columns])), shape=a.shape)

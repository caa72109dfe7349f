"""Dropping the columns that fixed effects leave no variation in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.matrices import ABSORBED, generalised_inverse, independent
from ddimm_spark.equations.solving import check_not_exact
from ddimm_spark.errors import FitError, NoRootError, listing
from ddimm_spark.stages.combine import Sums
from ddimm_spark.stages.job import Job


def without_absorbed(job: Job, sums: Sums) -> Job | None:
    """None where there is nothing to drop. A run that extends another keeps that one's columns."""
    if not job.options.fixed_effects or job.like is not None:
        return None
    plan, parameters = job.plan, job.plan.parameters
    a, of_effects = np.sum([cell.A for cell in sums.cells], axis=0), parameters.is_fixed_effect
    _check_not_exact(a, sums)
    kept = _identified(a, of_effects)
    if kept.all():
        return None
    names, causes = np.array(parameters.names), []
    if (steady := ~of_effects & (a.diagonal() == 0)).any():
        causes.append(f"{listing(names[steady])}, which never changes within a subject")
    if (absorbed := ~of_effects & ~kept & ~steady).any():
        causes.append(f"{listing(names[absorbed])}, which the fixed effects and the other terms absorb")
    if not (kept & ~of_effects).any():
        raise FitError(f"No term is left without {'; and '.join(causes)}. Name one that changes, or leave out the |.")
    mean = replace(plan.encoding.mean, columns=[plan.encoding.mean.columns[at] for at in np.flatnonzero(kept)])
    shared = dict.fromkeys(mean.names, True)
    plan = replace(
        plan,
        encoding=replace(plan.encoding, designs={"mean": mean}),
        parameters=replace(parameters, is_shared=shared, basis=np.eye(len(shared)), terms=mean.terms),
    )
    return replace(job, plan=plan, warnings=[*job.warnings, *(f"Dropped {cause}." for cause in causes)])


def _check_not_exact(a: Array, sums: Sums) -> None:
    """These equations have no scale, but V over A is about the residuals' mean square."""
    squares, extents = np.sum([cell.V.diagonal() for cell in sums.cells], axis=0), sums.counts.extents.values()
    if (varies := a.diagonal() > 0).any() and extents:
        largest = max(extent.size_of_outcome for extent in extents)
        try:
            check_not_exact(float(np.max(squares[varies] / a.diagonal()[varies])), largest**2)
        except NoRootError as error:
            raise FitError(f"With the fixed effects, {error}") from None


def _identified(a: Array, of_effects: Array) -> Array:
    """The effects come first, and then the terms in their order."""
    kept, of_terms = np.zeros(len(a), dtype=bool), ~of_effects
    among, across, own = a[of_effects][:, of_effects], a[of_effects][:, of_terms], a[of_terms][:, of_terms]
    kept[of_effects] = independent(among)
    left = own - across.T @ generalised_inverse(among) @ across
    varies = left.diagonal() > ABSORBED * own.diagonal()
    kept[of_terms] = independent(left * np.outer(varies, varies))
    return kept

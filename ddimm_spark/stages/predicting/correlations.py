"""Intraclass correlations, from the Pearson residuals e. Each is a mean product of pairs over the mean square:

    within a subject                    Σ (Sᵢ² − Σ e²) / Σ mᵢ (mᵢ − 1)       Sᵢ is the sum of a subject's mᵢ residuals
    between the subjects of a cluster   Σ (T² − Σ Sᵢ²) / Σ (M² − Σ mᵢ²)      T is the sum of a cluster's M residuals

Fitting the mean takes about D' C D off the square of any sum of residuals, where D is the sum of their gradients and C
the coefficients' covariance. The small-sample correction adds that back. The errors are the jackknife's, over the
subjects or clusters.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.inference.designs import InfluenceSums, Subjects
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.options.fit import Options
from ddimm_spark.stages.job import Earlier, opened
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.rescoring import planned_again, raw_cells


class _OfSubjects(NamedTuple):
    """One cell's sums of residuals, with a row for each subject. A subject may have a row in each block."""

    ids: Array
    clusters: Array  # their keys, or the ids again
    sums: Array  # of ones, of e, and of e²
    gradients: SplitMatrix


def correlations(data: Any, fitted: Earlier, mean: MeanModel, options: Options) -> Inference:
    """Give the correlations within subjects and within clusters. One with no pair of responses is not a number."""
    with opened(data, options.without_count_of_blocks()) as inputs:
        job = planned_again(fitted, inputs)
        mean = replace(mean, plan=job.plan)
        covariance = _working_covariance(mean) * (options.small_sample and not job.plan.parameters.per_block)
        cells = raw_cells(job)
        groups = job.by_group(cells.flat_map(partial(_of_cell, mean, covariance)), "correlating residuals")
        units = job.keep(groups.map(partial(_of_group, covariance)), attrgetter("nbytes"))
        totals, n = units.map(lambda rows: (rows.sum(axis=0), len(rows))).total("correlating residuals")
        design = Subjects(n, n - 1, is_corrected=False)
        if options.small_sample:
            squares = units.map(partial(_summed, design, totals)).total("correlating residuals").squares
            design = Subjects(n, n - 1, True, np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1)))
        sums = units.map(partial(_summed, design, totals)).total("correlating residuals")
    estimates = _ratios(totals)
    return design.inference(estimates, sums).only(np.isfinite(estimates))


def _working_covariance(mean: MeanModel) -> Array:
    q = mean.beta.shape[1]
    to_working = np.linalg.inv(mean.plan.parameters.basis[:q, :q])
    covariance = to_working @ mean.covariance[0] @ to_working.T
    return (covariance + covariance.T) / 2


def _of_cell(mean: MeanModel, covariance: Array, item: Assembled) -> Iterator[tuple[int, _OfSubjects]]:
    if item.cell is None:
        return
    cell, place = item.cell.data, item.cell.place
    with naming(mean.plan, item.group, place.block):
        fitted, slope = mean.family.link.inverse(cell.predictor(mean.working(place.block)))
        e = mean.pearson(cell.y, fitted, cell.weights)
        factor = slope * mean.pearson(fitted + 1, fitted, cell.weights)
        squares = cell.sum_by_subject(e * e) + cell.design.traces(factor * factor, covariance)
        sums = np.column_stack([cell.sizes, cell.sum_by_subject(e), squares])
    clusters = place.subjects if place.clusters is None else place.clusters
    yield item.group, _OfSubjects(place.subjects, clusters, sums, cell.design.subject_totals(factor))


def _of_group(covariance: Array, item: tuple[int, Sequence[_OfSubjects]]) -> Array:
    """Give each cluster a row: its sums of squares and of both kinds of product, and then their three counts."""
    parts = item[1]
    sums = SplitMatrix.of(np.vstack([part.sums for part in parts]))
    gradients = SplitMatrix.stacked([part.gradients for part in parts])
    _, firsts, subject = np.unique(np.concatenate([part.ids for part in parts]), return_index=True, return_inverse=True)
    _, cluster = np.unique(np.concatenate([part.clusters for part in parts]), return_inverse=True)

    def squared(owner: Array) -> tuple[Array, Array]:
        """Give the square of each owner's sum of residuals, and of its count."""
        counts, totals, _ = sums.added_into(owner, owner.max() + 1).dense.T
        return totals**2 + gradients.added_into(owner, len(counts)).quadratic(covariance), counts**2

    n_responses, _, squares = sums.added_into(cluster, cluster.max() + 1).dense.T
    of_subjects, in_subjects = (np.bincount(cluster[firsts], one) for one in squared(subject))
    of_clusters, in_clusters = squared(cluster)
    products = [squares, of_subjects - squares, of_clusters - of_subjects]
    return np.column_stack([*products, n_responses, in_subjects - n_responses, in_clusters - in_subjects])


@np.errstate(all="ignore")
def _ratios(sums: Array) -> Array:
    means = np.where(sums[..., 3:] > 0, sums[..., :3] / sums[..., 3:], np.nan)
    return means[..., 1:] / means[..., :1]


def _summed(design: Subjects, totals: Array, rows: Array) -> InfluenceSums:
    influences = np.nan_to_num(_ratios(totals) - _ratios(totals - rows)) * np.sqrt(1 - 1 / design.n)
    return design.sums(influences)

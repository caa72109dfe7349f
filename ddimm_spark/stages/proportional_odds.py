"""A score test that each term moves all the thresholds of an ordinal outcome alike. It takes one more pass.

With scores s for the fitted parameters and r for the effects that would differ, and S the sensitivity, the test is
of r − S_rs inv(S_ss) s. Its variance comes from the subjects, or from the survey's design.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, union
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.ordinal import OrdinalEquations
from ddimm_spark.equations.scope import Scope
from ddimm_spark.gmm.cell_output import Place
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.designs import InfluenceSums, Replicates, SamplingDesign, Strata
from ddimm_spark.stages.cut import Cells, cut
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.predicting.mean import MeanModel

_MOST_PARAMETERS = 1000
_SUBJECTS_A_CONTRAST = 5  # with fewer the test is far from its level


class _OfCell(NamedTuple):
    place: Place
    parameters: Array  # its places among those of all the blocks
    scores: Array
    sensitivity: Array


def proportional_odds(job: Job, cells: Cells, combination: Combination) -> Test | None:
    """Make the test. There is none with nothing to test or too much, or with replicate or estimated weights."""
    plan, n = job.plan, combination.n_clusters
    if plan.encoding.outcome.levels is None or plan.has_histories or np.isnan(combination.estimate.theta).any():
        return None
    n_tested = (len(plan.encoding.outcome.levels) - 2) * (len(plan.encoding.mean.columns) - 1)
    n_fitted = len(plan.parameters.names) + len(plan.blocks) * len(plan.parameters.per_block)
    design = plan.design or Strata.simple(n)
    if isinstance(design, Replicates) or not 0 < n_tested <= min(n / _SUBJECTS_A_CONTRAST, _MOST_PARAMETERS - n_fitted):
        return None
    mean = MeanModel.of(plan, job.options.model, combination)
    bag = (cells if cells.complete else cut(job)).bag
    step = "testing proportional odds"
    groups = job.by_group(bag.flat_map(partial(_of_cell, mean, job.options.model, n_fitted)), step)
    sensitivity, total, sums = groups.map(partial(_of_group, n_fitted + n_tested, design)).total(step)

    through_fitted = sensitivity[n_fitted:, :n_fitted] @ generalised_inverse(sensitivity[:n_fitted, :n_fitted])
    projection = np.hstack([-through_fitted, np.eye(n_tested)])
    test = design.inference(total, sums).contrast(projection).joint_test()
    return None if np.isnan(test.p_value) else test


def _of_cell(mean: MeanModel, model: Model, n_fitted: int, item: Assembled) -> Iterator[tuple[int, _OfCell]]:
    if (cell := item.cell) is None:
        return
    block, mask = cell.place.block, mean.plan.parameters.mask
    with naming(mean.plan, item.group, block):
        equations = model.bind(cell.data, Scope(cell.extent))
        assert isinstance(equations, OrdinalEquations)
        relaxed = equations.relaxed(mean.working(block))
    fitted = np.where(mask, np.cumsum(mask), mask.sum() + block * (~mask).sum() + np.cumsum(~mask)) - 1
    parameters = np.append(fitted, n_fitted + np.arange(len(relaxed.sensitivity) - len(mask)))
    yield (
        item.group,
        _OfCell(cell.place, parameters, cell.place.by_cluster(relaxed.rows).toarray(), relaxed.sensitivity),
    )


def _of_group(
    size: int, design: SamplingDesign, item: tuple[int, Sequence[_OfCell]]
) -> tuple[Array, Array, InfluenceSums]:
    subjects = union([cell.place.independent for cell in item[1]])
    scores = np.zeros((size, len(subjects)))
    units = np.zeros(len(subjects), dtype=int)
    sensitivity = np.zeros((size, size))
    for cell in item[1]:
        rows = np.searchsorted(subjects, cell.place.independent)
        scores[np.ix_(cell.parameters, rows)] += cell.scores.T
        sensitivity[np.ix_(cell.parameters, cell.parameters)] += cell.sensitivity
        if cell.place.units is not None:
            units[rows] = cell.place.units
    return sensitivity, scores.sum(axis=1), design.sums(scores.T, units)

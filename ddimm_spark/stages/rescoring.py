"""A finished fit's cells and scores, which the driver never held, made again from its data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.engines.base import Bag
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.sums import MomentSums
from ddimm_spark.inference.combination import Combination
from ddimm_spark.stages.combine import ScoredGroups
from ddimm_spark.stages.cut import cut
from ddimm_spark.stages.fit import first_pass
from ddimm_spark.stages.job import Earlier, Job, Opened
from ddimm_spark.stages.layers import layer_of
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.simplify import without_eventless_levels
from ddimm_spark.stages.storage import Storage

_SAME = 0.01  # standard deviations of the moments; engines agree to far less, and a change of the data seldom does


def planned_again(fitted: Earlier, inputs: Opened) -> Job:
    """Plan a job that has the fit's blocks, and leaves out the same levels without events."""
    job = without_eventless_levels(inputs, plan(inputs, fitted))
    blocks = fitted.plan.blocks
    if unknown := [value for value in job.plan.blocks.values if value not in blocks.values]:
        raise InputError(
            f"{blocks.column} has the value {unknown[0]}, which is not among the fit's blocks. Leave those rows out."
        )
    return replace(job, plan=replace(job.plan, blocks=blocks))


def scores_again(fitted: Earlier, inputs: Opened) -> ScoredGroups:
    job = planned_again(fitted, inputs)
    return first_pass(replace(job, plan=replace(job.plan, survey=fitted.plan.survey)), Storage()).finish()


def raw_cells(job: Job, carried: Iterable[str] = ()) -> Bag[Assembled]:
    """Make cells that keep every response and its time, with the `carried` variables beside each."""
    cutter = layer_of(job.options.model).cutter(Cutter(job.reader, job.cutter.plan, job.options.model))
    return cut(job, cutter=replace(cutter, raw=True, carried=tuple(carried))).bag


def check_same(sums: MomentSums, combination: Combination) -> None:
    """Refuse scores that do not give the fit's own equations."""
    theta = np.nan_to_num(combination.estimate.theta)
    spread = np.sqrt(sums.added.moments.V.diagonal())
    moved = np.abs(_moments(sums.cells, theta) - _moments(combination.cells, theta))
    if sums.n_clusters != combination.n_clusters or (moved > _SAME * spread)[spread > 0].any():
        raise InputError(
            "This needs the subjects that were fitted, and these data or files have changed since. Fit again with "
            "out=, or for a margin give population=False."
        )


def _moments(cells: Sequence[Summary], theta: Array) -> Array:
    return np.sum([cell.b - cell.A @ theta for cell in cells], axis=0)

"""A finished fit's scores, which the driver never held: from its stored files, or by fitting its data again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.inference.combination import Combination
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages import join
from ddimm_spark.stages.combine import Sums
from ddimm_spark.stages.fit import first_pass
from ddimm_spark.stages.job import Earlier, Opened
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.storage import Storage

_SAME = 0.01  # standard deviations of the moments; engines agree to far less, and a change of the data seldom does


class Origin(NamedTuple):
    """A fit, and where its scores can be had."""

    plan: Plan
    combination: Combination
    data: Any  # those that were fitted; None where they are not at hand
    runs: Callable[[], Sequence[join.StoredRun]] | None  # that hold its scores


def sums_again(origin: Origin, inputs: Opened) -> Sums:
    """With neither files nor its own data, the `inputs` are tried. They must give the fit's own equations."""
    if origin.runs is not None:
        _, sums = join.added_up(inputs.engine(), origin.runs(), inputs.options)
    else:
        fitted = inputs if origin.data is None or origin.data is inputs.data else inputs.beside(origin.data)
        job = plan(fitted, Earlier(origin.plan, origin.combination))
        same_cuts = replace(job.plan, blocks=origin.plan.blocks, survey=origin.plan.survey)
        sums = first_pass(replace(job, plan=same_cuts), Storage()).finish()
    theta, cells = np.nan_to_num(origin.combination.estimate.theta), origin.combination.cells
    spread = np.sqrt(sums.moments.added.moments.V.diagonal())
    moved = np.abs(_moments(sums.cells, theta) - _moments(cells, theta))[spread > 0] / spread[spread > 0]
    if sums.moments.n_clusters != origin.combination.n_clusters or (moved > _SAME).any():
        raise InputError(
            "A population's errors need the subjects that were fitted, and these data or files have changed since. Fit "
            "again with out=, or give population=False."
        )
    return sums


def _moments(cells: Sequence[Summary], theta: Array) -> Array:
    return np.sum([cell.b - cell.A @ theta for cell in cells], axis=0)

"""A finished fit's scores, which the driver never held, made again from its data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.sums import MomentSums
from ddimm_spark.inference.combination import Combination
from ddimm_spark.stages.combine import ScoredGroups
from ddimm_spark.stages.fit import first_pass
from ddimm_spark.stages.job import Earlier, Opened
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.storage import Storage

_SAME = 0.01  # standard deviations of the moments; engines agree to far less, and a change of the data seldom does


def scores_again(fitted: Earlier, inputs: Opened) -> ScoredGroups:
    job = plan(inputs, fitted)
    same_cuts = replace(job.plan, blocks=fitted.plan.blocks, survey=fitted.plan.survey)
    return first_pass(replace(job, plan=same_cuts), Storage()).finish()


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

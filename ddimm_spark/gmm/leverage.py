"""Which subjects matter one by one. Only their own parts of the sensitivity are kept for the jackknife."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.parameters import Parameters

# In a small sample everyone is influential. In a large one, a subject with a visible share of some coefficient is.
SMALL_SAMPLE = 2000
VISIBLE_SHARE = 1 / 75.5  # not 1/75: where 75 subjects share a term equally, rounding would choose among them
_SHARE_OF_A_CELL = 1 / 64  # where this many carry a term in one random group of many, over 75 do in all


class Population(NamedTuple):
    """What a cell must know of the whole job to tell who may be influential in it."""

    small_sample: bool  # whether the job may be one
    fair_share: float = 1.0  # of the job's subjects that the cell holds, if they are a random sample of them


def leverage(rows: SplitMatrix, products: Array) -> Array:
    """Each row's x' inv(X'X) x, where `products` is X'X."""
    return rows.quadratic(generalised_inverse(products))


def candidates(of_scores: Array, design: SplitMatrix, parameters: Parameters, job: Population) -> Array:
    """The subjects of a cell who may be influential, by the leverage of their scores or of their sums of the design.

    With curves it is the leverage in the formula's columns, since a subject's splines hardly share their information.
    """
    if job.small_sample and len(design) <= SMALL_SAMPLE:
        return np.arange(len(design))
    if parameters.curves:
        design = design.transformed(parameters.to_columns[: design.width])
        return np.flatnonzero(job.fair_share * leverage(design, design.gram()) > VISIBLE_SHARE / 2)
    larger = np.maximum(of_scores, leverage(design, design.gram()))
    return np.flatnonzero(larger > min(VISIBLE_SHARE / job.fair_share / 2, _SHARE_OF_A_CELL))

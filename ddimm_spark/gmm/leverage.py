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


class Yardstick(NamedTuple):
    """A subject's leverage is x' M x, for its scores x or for its sums of the design. These are the two M."""

    of_scores: Array
    of_design: Array
    least: float  # the leverage from which a subject may be influential
    by_design_alone: bool = False

    @classmethod
    def of(cls, of_scores: Array, of_design: Array, parameters: Parameters, fair_share: float = 1.0) -> Yardstick:
        """Invert the cross-products of some subjects, who are this `fair_share` of them all.

        With curves only the formula's columns count, since a subject's splines hardly share their information.
        """
        inverse = generalised_inverse(of_scores)
        if not parameters.curves:
            return cls(inverse, generalised_inverse(of_design), min(VISIBLE_SHARE / fair_share / 2, _SHARE_OF_A_CELL))
        adding = parameters.to_columns[: len(of_design)]
        of_columns = adding @ generalised_inverse(adding.T @ of_design @ adding) @ adding.T
        return cls(inverse, of_columns, VISIBLE_SHARE / fair_share / 2, by_design_alone=True)


def candidates(of_scores: Array, design: SplitMatrix, yardstick: Yardstick, job: Population) -> Array:
    """The subjects of a cell who may be influential, by the leverage of their scores or of their sums of the design."""
    if job.small_sample and len(design) <= SMALL_SAMPLE:
        return np.arange(len(design))
    leverages = design.quadratic(yardstick.of_design)
    if not yardstick.by_design_alone:
        leverages = np.maximum(leverages, of_scores)
    return np.flatnonzero(leverages > yardstick.least)

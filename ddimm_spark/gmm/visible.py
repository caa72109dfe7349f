"""Which subjects matter one by one: everyone in a small sample, and in a large one those with a visible share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.parameters import Parameters

SMALL_SAMPLE = 2000
VISIBLE_SHARE = 1 / 75.5  # not 1/75: where 75 subjects share a term equally, rounding would choose among them

_MARGIN = 1.3  # by which a share may grow between the pass that gave the screen and the last
_ROUNDING = 1e-9  # of the diagonal, where A is singular
_SHARE_OF_A_CELL = 1 / 64  # a term that 64 subjects carry in one random group of many has over 75 in all


def matter(shares: Array, n_subjects: Array | int) -> Array:
    """Mark the subjects who matter, by their shares of the information or of some variance."""
    return (shares > VISIBLE_SHARE) | (n_subjects <= SMALL_SAMPLE)


class Population(NamedTuple):
    """What a cell must know of the whole job, to keep the Aᵢ of all who may turn out to matter."""

    may_be_small: bool
    fair_share: float = 1.0  # of the job's subjects that the cell holds, if they are a random sample of them


class InfluenceScreen(NamedTuple):
    """Picks the subjects whose Aᵢ is kept, by their share trace(C Aᵢ) and their leverage uᵢ' inv(V) uᵢ.

    Only the leverage shows who has the few events, so it counts where there are events.
    """

    information: Array  # A
    inverse: Array  # C
    of_scores: Array | None  # inv(V)
    least: float  # the share or leverage from which a subject may matter

    @classmethod
    def of(
        cls, sensitivity: Array, products: Array | None, parameters: Parameters, fair_share: float
    ) -> InfluenceScreen:
        """Invert A and V of some subjects, who are this `fair_share` of them all."""
        count = len(parameters.mask)
        a = _symmetric(sensitivity, count)
        of_scores = None if products is None else generalised_inverse(products[:count, :count])
        least = VISIBLE_SHARE / _MARGIN if fair_share == 1 else min(VISIBLE_SHARE / fair_share / 2, _SHARE_OF_A_CELL)
        return cls(a, generalised_inverse(a), of_scores, least / parameters.effects_a_parameter)

    def candidates(self, shares: Array, leverages: Array | None) -> Array:
        return np.flatnonzero((shares if leverages is None else np.maximum(shares, leverages)) > self.least)

    def holds_for(self, sensitivity: Array) -> bool:
        """Whether no share has grown beyond the margin under this A, that is, margin × A − ours ⪰ 0."""
        excess = _MARGIN * _symmetric(sensitivity, len(self.information)) - self.information
        ridge = _ROUNDING * self.information.diagonal() + TINY
        return scipy.linalg.lapack.dpotrf(excess + np.diag(ridge))[1] == 0


def _symmetric(sensitivity: Array, count: int) -> Array:
    return (sensitivity[:count, :count] + sensitivity[:count, :count].T) / 2

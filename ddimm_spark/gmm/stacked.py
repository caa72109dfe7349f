"""The blocks' moments side by side, with enough of the subjects for any later small-sample correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddimm_spark.equations.cell import Array
from ddimm_spark.gmm.moments import Moments


@dataclass(frozen=True)
class Prominent:
    """Everyone in a small sample; in a large one, the few subjects with a visible share of something. No ids."""

    groups: Array
    scores: Array  # subjects x moments, centred
    deletions: Array  # subjects x blocks x p x (p + 1); zero where they are not at hand

    @classmethod
    def nobody(cls, n_blocks: int, p: int) -> Prominent:
        return cls(np.zeros(0), np.zeros((0, n_blocks * p)), np.zeros((0, n_blocks, p, p + 1)))

    def __add__(self, other: Prominent) -> Prominent:
        groups = np.concatenate([self.groups, other.groups])
        joined = Prominent(
            groups, np.concatenate([self.scores, other.scores]), np.concatenate([self.deletions, other.deletions])
        )
        return joined[np.argsort(groups, kind="stable")]

    def __getitem__(self, chosen: Array) -> Prominent:
        return Prominent(self.groups[chosen], self.scores[chosen], self.deletions[chosen])


@dataclass(frozen=True)
class Stacked:
    moments: Moments  # V is centred
    total: Array  # of the scores, before centring
    prominent: Prominent
    pull: Array  # Σ uᵢ hᵢ / (1 − hᵢ) over the other subjects, for each spare moment of the run's own estimator

    def distance(self, thetas: Array, blocks: Array) -> Array:
        """How far each moment of these blocks moves between the point of its evaluation and the block's theta."""
        p = thetas.shape[1]
        at_point = (self.moments.b - self.total).reshape(-1, p)[blocks]
        return at_point - np.einsum("jkl,jl->jk", self.moments.A.reshape(-1, p, p)[blocks], thetas)

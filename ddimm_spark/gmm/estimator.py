"""The GMM step. For moments b − Aθ with variance V:

C = inv(A' inv(V) A)        θ = C A' inv(V) b        Q = (b − Aθ)' inv(V) (b − Aθ)

Multiplied by a root of inv(V), the moments have unit variance, and this is least squares of b on A.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.moments import Minimum, Moments, Quadratic, Whitener


@dataclass(frozen=True)
class Estimator:
    adding: Adding  # from the blocks' moments to those that are weighted
    whitener: Whitener
    white: Array  # the whitened rows of [A, b]
    minimum: Minimum
    overidentifying: int  # the moments beyond p whose weights were estimated

    @classmethod
    def weighted(cls, moments: Moments, adding: Adding) -> Estimator:
        """`moments` have been through `adding`."""
        whitener = Whitener(moments.V)
        objective = Quadratic.of(moments, whitener)
        minimum = objective.minimise()
        return cls(adding, whitener, objective.rows, minimum, overidentifying=minimum.df)

    @classmethod
    def unweighted(cls, moments: Moments, adding: Adding) -> Estimator:
        """For as many moments as coefficients. V only scales them, so it may be singular."""
        whitener = Whitener(np.diag(moments.V.diagonal()))
        objective = Quadratic.of(moments, whitener)
        return cls(adding, whitener, objective.rows, objective.minimise(), overidentifying=0)

    @cached_property
    def directions(self) -> Array:
        """Orthonormal columns that span the whitened A."""
        return self.white[:, :-1] @ self.minimum.root

    @cached_property
    def weights(self) -> Array:
        """L = C A' inv(V), which takes a subject's scores to its influence on theta."""
        return self.minimum.root @ self.whitener.transposed(self.directions).T

    def leverage(self, scores: Array) -> Array:
        """hᵢ, for scores with a column a subject."""
        if not self.overidentifying:
            return np.zeros(scores.shape[1])
        white_scores = self.whitener(scores)
        used = self.directions.T @ white_scores
        return np.einsum("ij,ij->j", white_scores, white_scores) - np.einsum("ij,ij->j", used, used)

"""The GMM step. For moments b − Aθ with variance V:

C = inv(A' inv(V) A)        θ = C A' inv(V) b        Q = (b − Aθ)' inv(V) (b − Aθ)

Multiplied by a root of inv(V), the moments have unit variance, and this is least squares of b on A.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.moments import FixedRoot, Minimum, Moments, Quadratic, Whitener

_ROUNDS = 8  # each halves the digits by which the scales are still apart


@dataclass(frozen=True)
class Estimator:
    adding: Adding  # from the blocks' moments to those that are weighted
    whitener: Whitener
    white: Array  # the whitened rows of [A, b]
    minimum: Minimum
    weights: Array  # L = C A' inv(V), which takes a subject's scores to its influence on theta
    overidentifying: int  # the moments beyond p whose weights were estimated

    @classmethod
    def of(cls, moments: Moments, adding: Adding, whitener: Whitener) -> Estimator:
        """Minimise the objective under the weights that the whitener stands for. `moments` have been added."""
        objective = Quadratic.of(moments, whitener)
        minimum = objective.minimise()
        return cls(adding, whitener, objective.rows, minimum, _weights(whitener, objective.rows, minimum), 0)

    @classmethod
    def weighted(cls, moments: Moments, adding: Adding) -> Estimator:
        """Weight the moments by inv(V)."""
        estimator = cls.of(moments, adding, Whitener(moments.V))
        return replace(estimator, overidentifying=estimator.minimum.df)

    @classmethod
    def unweighted(cls, moments: Moments, adding: Adding) -> Estimator:
        """Solve as many moments as there are coefficients. V gives only the sandwich, so it may be singular."""
        scaled = cls.of(moments, adding, FixedRoot(np.diag(1 / _lengths(moments.A))))
        whitener = Whitener(moments.V)
        minimum = scaled.minimum._replace(root=scaled.weights @ whitener.root_of(moments.V), objective=0.0, df=0)
        return cls(adding, whitener, Quadratic.of(moments, whitener).rows, minimum, scaled.weights, 0)

    def of_one_group(self, linear: Array, variance: Array) -> Estimator:
        """Put in a group's own rows of [A, b] and its own V, where each group is weighted by itself."""
        whitener = Whitener(variance)
        white = whitener(linear)
        return replace(self, whitener=whitener, white=white, weights=_weights(whitener, white, self.minimum))

    def leverage(self, scores: Array) -> Array:
        """hᵢ = uᵢ' inv(V) uᵢ − dᵢ' inv(C) dᵢ, for scores with a column a subject."""
        if not self.overidentifying:
            return np.zeros(scores.shape[1])
        white_scores = self.whitener(scores)
        used = (self.white[:, :-1] @ self.minimum.root).T @ white_scores
        return np.einsum("ij,ij->j", white_scores, white_scores) - np.einsum("ij,ij->j", used, used)


def _weights(whitener: Whitener, white: Array, minimum: Minimum) -> Array:
    return minimum.root @ whitener.transposed(white[:, :-1] @ minimum.root).T


def _lengths(a: Array) -> Array:
    """Find the scale of each equation, by Ruiz's rounds of dividing rows and columns by the root of their largest."""
    scaled = np.abs(a)
    lengths = np.ones(len(a))
    for _ in range(_ROUNDS):
        of_rows, of_columns = (np.sqrt(scaled.max(axis=axis, initial=0)) for axis in (1, 0))
        of_rows[of_rows == 0] = of_columns[of_columns == 0] = 1
        scaled /= of_rows[:, None]
        scaled /= of_columns
        lengths *= of_rows
    return lengths

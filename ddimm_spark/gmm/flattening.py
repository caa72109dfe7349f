"""A cell's sums for `gmm.comparisons.straightening`, which measure how the link flattens at each time.

They have a row for each bin of time: Σ w, then Σ w x x', then Σ w κ x x'. Here w is a response's working weight,
x has the curves' working columns, and κ is how fast the link flattens. They are kept as one vector, row after row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.families import Link
from ddimm_spark.equations.parts import Part
from ddimm_spark.equations.pearson import PearsonEquations

NO_SUMS = np.zeros(0)  # of a model without curves, or without an S-shaped link


def sums_by_bin(
    equations: Equations, eta: Array, design: DesignMatrix, places: Array, weights: Array, gram: Array
) -> Array:
    """The design's functions of time are the bins, `places` are its curves', and `gram` is its own at these weights."""
    if not isinstance(equations, PearsonEquations) or not equations.family.link.flattening:
        return NO_SUMS
    grams = gram, design.gram(weights * _kappa(equations.family.link, eta))
    products = np.stack([whole[places.T[:, :, None], places.T[:, None, :]] for whole in grams], axis=1)
    alone = replace(design, parts=(Part(np.zeros(1, dtype=int), np.ones(1), is_curve=True),), n_columns=len(products))
    return _joined(alone.total(weights), products)


def _kappa(link: Link, eta: Array) -> Array:
    """At even odds this is the exact −μ''' / 3μ'.

    Elsewhere, on the logit's scale, it lies midway between the values for a level (1/6) and for a symmetric
    covariate (2v − 1/3).
    """
    mean, slope = link.inverse(eta)
    variance = mean * (1 - mean)
    return link.flattening * (slope / variance) ** 2 * (variance - 1 / 12)


def _joined(weights: Array, products: Array) -> Array:
    return np.column_stack([weights, products.reshape(len(weights), -1)]).ravel()


def parts(sums: Array, n_curves: int) -> tuple[Array, Array]:
    """Each bin's weight, and its two matrices."""
    rows = sums.reshape(-1, 1 + 2 * n_curves**2)
    return rows[:, 0], rows[:, 1:].reshape(-1, 2, n_curves, n_curves)


def rebased(sums: Array, change: Array) -> Array:
    """The same sums in another working basis, whose x is `change` times this."""
    if not len(sums):
        return sums
    weights, products = parts(sums, len(change))
    return _joined(weights, change @ products @ change.T)

"""A cell's sums for `gmm.comparisons.straightening`, which measure how the link flattens at each time.

They have a row for each bin of time: Σ w, then Σ w x x', then Σ w κ x x'. Here w is a response's working weight,
x has the curves' working columns, and κ is `PearsonEquations.kappa`. They are kept as one vector, row after row.
"""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.curves.designs import CurveDesign

NO_SUMS = np.zeros(0)  # of a model without curves, or without an S-shaped link


def sums_by_bin(design: CurveDesign, weights: Array, gram: Array, kappa: Array) -> Array:
    """The design's functions of time are the bins, and `gram` is its own at these weights."""
    grams = gram, design.gram(weights * kappa)
    products = [[whole[np.ix_(places, places)] for whole in grams] for places in design.layout.curves.T]
    return _joined(design.total_by_time(weights), np.array(products))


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

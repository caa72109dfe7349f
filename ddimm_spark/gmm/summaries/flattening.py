"""How an S-shaped link thins the tails of a curve's t statistic.

Such a link flattens away from its middle, so an estimate that errs outwards gets too large a standard error. For an
error δ, the statistic that follows Student's t is about (1 + f δ²) δ / se, where

    f = mean of κ × mean of x̃²        κ = k (μ' / v)² (v − 1/12)        v = μ (1 − μ)

x̃ is the curve's column less what the other curves' explain, and the means are over the responses near that time, by
their working weights w. The link's k makes κ the exact −μ''' / 3μ' at a risk of one half. Away from there, a logit's κ
lies midway between the values for a level (1/6) and for a symmetric covariate (2v − 1/3).

A cell's sums have a row for each bin of time: Σ w, Σ w κ, and then Σ w x x' over the curves' working columns.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.curves.designs import CurveDesign
from ddimm_spark.equations.curves.splines import Splines
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.solver.matrices import generalised_inverse, independent

NO_SUMS = np.zeros(0)  # of a model without curves, or with another link


def sums_by_bin(design: CurveDesign, weights: Array, kappa: Array, gram: Array) -> Array:
    """Flat, by rows. The design's functions of time are the bins, and `gram` is its own at these weights."""
    products = [gram[np.ix_(places, places)].ravel() for places in design.layout.curves.T]
    return np.column_stack([design.by_function(weights), design.by_function(weights * kappa), products]).ravel()


def _parts(sums: Array, n_curves: int) -> tuple[Array, Array]:
    rows = sums.reshape(-1, 2 + n_curves**2)
    return rows[:, :2], rows[:, 2:].reshape(len(rows), n_curves, n_curves)


def rebased(sums: Array, before: Parameters, after: Parameters) -> Array:
    """The same sums in another working basis."""
    change = np.linalg.solve(before.curve_basis, after.curve_basis).T
    totals, products = _parts(sums, len(change))
    return np.hstack([totals, (change @ products @ change.T).reshape(len(totals), change.size)]).ravel()


def of_curves(cells: Iterable[Array], splines: Splines, parameters: Parameters) -> Array:
    """f, as coefficients of the splines, with a row a curve. It is zero where the link does not flatten."""
    basis = parameters.curve_basis
    found, known = np.zeros((len(basis), splines.count)), [sums for sums in cells if len(sums)]
    if not known:
        return found
    totals, products = _parts(np.sum(known, axis=0), len(basis))
    for at, shares in enumerate(splines.at(splines.halves.centres).dense.T):
        (weight, weighted_kappa), nearby = shares @ totals, np.tensordot(shares, products, axes=1)
        if weighted_kappa > 0 and independent(nearby).all():
            variances = (basis @ generalised_inverse(nearby) @ basis.T).diagonal()
            found[:, at] = weighted_kappa / weight / (weight * variances)
    return found

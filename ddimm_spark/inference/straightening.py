"""The allowance that bands and tests of curves make for an S-shaped link. docs/method.md has the formulas.

Such a link flattens away from even odds. An estimate that lies too far from there gets too large a standard error,
so δ / se has thinner tails than Student's t, for an error δ. To second order, δ (1 + f δ²) / se has the right ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.matrices import generalised_inverse, independent
from ddimm_spark.equations.splines import Splines
from ddimm_spark.gmm import flattening
from ddimm_spark.gmm.parameters import Parameters

_LARGEST_FACTOR = 1.1  # with very few subjects, the series in δ would ask for too much


def straightened(delta: Array, f: Array) -> Array:
    """δ √(1 + 2 f δ²), which has the same series and a simple inverse."""
    return delta * np.minimum(np.sqrt(1 + 2 * f * delta**2), _LARGEST_FACTOR)


def unstraightened(size: Array, f: Array) -> Array:
    """The δ that `straightened` takes to this size."""
    return size / np.minimum(np.sqrt((1 + np.sqrt(1 + 8 * f * size**2)) / 2), _LARGEST_FACTOR)


class Flattening(NamedTuple):
    """Of one curve. All three are by spline."""

    with_known_constants: Array  # f, if the constant terms had no error
    covariance: Array
    from_constants: Array  # the part of the covariance that the constant terms' errors explain

    def f(self, basis: Array, contrast: Array) -> Array:
        """For each row of `contrast`, which speaks of the time at which the splines are that row of `basis`.

        The part of an error that the constant terms make up for does not move the linear predictor, so it is left out.
        """
        whole, explained = (np.vecdot(contrast @ part, contrast) for part in (self.covariance, self.from_constants))
        own_share = np.clip(1 - explained / (whole + TINY), 0, 1)
        return np.maximum(basis @ self.with_known_constants, 0) * own_share**2


def flattenings(
    sums: Sequence[Array], covariance: Array, places: Mapping[str, Array], splines: Splines, parameters: Parameters
) -> dict[str, Flattening]:
    """From every cell's sums. `places` are the curves' among the shared parameters.

    f is zero where some cell has no sums, and beside per-block terms, whose covariance with the curves is not kept.
    """
    by_spline = np.zeros((len(places), splines.count))
    if sums and all(map(len, sums)) and not parameters.per_block:
        by_spline = _by_spline(np.sum(sums, axis=0), splines, parameters.curve_basis)
    covariance, constants = np.nan_to_num(covariance), np.flatnonzero(~parameters.is_spline[parameters.mask])
    inverse, found = generalised_inverse(covariance[np.ix_(constants, constants)]), {}
    for (name, own), f in zip(places.items(), by_spline, strict=True):
        across = covariance[np.ix_(own, constants)]
        found[name] = Flattening(f, covariance[np.ix_(own, own)], across @ inverse @ across.T)
    return found


def _by_spline(sums: Array, splines: Splines, basis: Array) -> Array:
    """The mean of κ x̃² under each spline, with a row a curve. x̃ is the residual of its column on the other curves'."""
    (weights, products), found = flattening.parts(sums, len(basis)), np.zeros((len(basis), splines.count))
    for at, shares in enumerate(splines.at(splines.halves.centres).dense.T):
        plain, with_kappa = np.tensordot(shares, products, axes=1)
        if independent(plain).all():
            to_residuals = basis @ generalised_inverse(plain)
            to_residuals /= np.vecdot(to_residuals, basis)[:, None]
            found[:, at] = np.vecdot(to_residuals @ with_kappa, to_residuals) / (shares @ weights)
    return np.maximum(found, 0)

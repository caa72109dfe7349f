"""Statements about a whole curve: a simultaneous band, and tests that agree with it.

For a curve with errors Z(t) of unit variance, they all refer to the distribution of max |Z(t)|.
A curve's `flattening` is f at each time, as `gmm.summaries.flattening` defines it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.distributions import t_below, t_quantile
from ddimm_spark.gmm.inference import Inference

_DIRECTIONS, _AT_ONCE = 5000, 500
_AVERAGED = 10  # neighbours among the sorted maxima, which makes a probability that much cheaper
_LARGEST_CRITICAL = 20.0
_MOST_STRAIGHTENED = 1.1  # it rests on a series in δ, which overstates it for very few subjects
_NO_VARIANCE = 1e-12  # beside the largest


class Pointwise(NamedTuple):
    estimate: Array
    error: Array
    df: Array

    @classmethod
    def of(cls, curve: Inference, basis: Array) -> Pointwise:
        """`basis` has a row for each time. A time is unknown if any spline that reaches it is."""
        found = np.full((3, len(basis)), np.nan)
        known = np.flatnonzero(~(basis[:, np.isnan(curve.theta)] != 0).any(axis=1))
        for rows in np.split(known, range(_AT_ONCE, len(known), _AT_ONCE)) if len(known) else []:
            values = curve.contrast(basis[rows], np.zeros(len(rows)))
            found[:, rows] = values.theta, np.sqrt(np.abs(values.covariance.diagonal())), values.df
        return cls(*found)

    def reach(self, tail: float) -> Array:
        """The half width that leaves this probability on each side."""
        return -t_quantile(tail, self.df) * self.error

    def straightened(self, flattening: Array) -> Array:
        """The size of the estimates, made to follow Student's t: |δ| √(1 + 2 f δ²)."""
        return np.abs(self.estimate) * np.minimum(np.sqrt(1 + 2 * flattening * self.estimate**2), _MOST_STRAIGHTENED)

    def flattened_reach(self, tail: float, flattening: Array) -> Array:
        """The δ that `straightened` takes to `reach`."""
        reach = self.reach(tail)
        return reach / np.minimum(np.sqrt((1 + np.sqrt(1 + 8 * flattening * reach**2)) / 2), _MOST_STRAIGHTENED)


class Maximum:
    """The distribution of max |Z(t)| over the rows of `basis`, for coefficients with this covariance.

    A standard normal vector is a direction times an independent length. Only directions are simulated, with a
    fixed seed; the length is chi, which makes the tail smooth and keeps small probabilities accurate.
    """

    def __init__(self, covariance: Array, basis: Array) -> None:
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
        root = vectors * np.sqrt(np.where(values > _NO_VARIANCE * values[-1], values, 0)) @ vectors.T
        loadings = basis @ root  # the symmetric root is unique, so equal fits get equal bands
        sizes = np.linalg.norm(loadings, axis=1)
        loadings = loadings[sizes > 0] / sizes[sizes > 0, None]
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(root)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        batches = np.split(directions, _DIRECTIONS // _AT_ONCE)
        largest = np.concatenate([np.abs(loadings @ batch.T).max(axis=0, initial=0) for batch in batches])
        self.dimension, self.largest = len(root), np.sort(largest).reshape(-1, _AVERAGED).mean(axis=1)

    def above(self, z: float) -> float:
        """Never below the probability at a single time, which the simulation could miss far out in the tail."""
        with np.errstate(divide="ignore", invalid="ignore"):
            simulated = scipy.special.chdtrc(self.dimension, (z / self.largest) ** 2).mean()
        return float(max(simulated, 2 * scipy.special.ndtr(-z)))

    def pointwise_tail(self, level: float) -> float:
        """The probability to leave on each side at every time, for the band to hold the whole curve."""
        critical = scipy.optimize.brentq(lambda z: self.above(z) - (1 - level), 0, _LARGEST_CRITICAL, xtol=1e-10)
        return float(scipy.special.ndtr(-critical))


def is_zero(curve: Inference, basis: Array, flattening: Array) -> tuple[float, float]:
    """The largest |t| over the rows of `basis`, and its p-value, which is never below that of the best single time."""
    found = Pointwise.of(curve, basis)
    if np.isnan(found.estimate).any():
        return np.nan, np.nan
    varies = found.error > _NO_VARIANCE * found.error.max()
    error, df = found.error[varies], found.df[varies]
    t, straightened = np.abs(found.estimate[varies]) / error, found.straightened(flattening)[varies] / error
    z = -scipy.special.ndtri(t_below(-straightened, df).min())
    p_value = max(Maximum(curve.covariance, basis[varies]).above(z), 2 * t_below(-t, df).min())
    return float(t.max()), float(p_value)


def is_constant(curve: Inference, basis: Array, flattening: Array) -> tuple[float, float]:
    """The same for the curve less its mean over time."""
    return is_zero(curve, basis - basis.mean(axis=0), flattening)

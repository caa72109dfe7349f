"""The largest of a curve's standardised errors, if they are normal."""

from __future__ import annotations

import numpy as np
import scipy

from ddimm_spark.arrays import Array

_DIRECTIONS, _BATCHES = 5000, 10
_AVERAGED = 10  # neighbours among the sorted maxima, which makes a probability that much cheaper
_LARGEST_CRITICAL = 20.0
_NULL = 1e-12  # an eigenvalue this small beside the largest is zero


class Maximum:
    """The distribution of max |Z(t)| over the rows of `basis`, for coefficients with this covariance.

    A standard normal vector is a direction times an independent length. Only directions are simulated, with a
    fixed seed; the length is chi, which makes the tail smooth and keeps small probabilities accurate.
    """

    def __init__(self, covariance: Array, basis: Array) -> None:
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
        root = vectors * np.sqrt(np.where(values > _NULL * values[-1], values, 0)) @ vectors.T
        loadings = basis @ root  # the symmetric root is unique, so equal fits get equal bands
        sizes = np.linalg.norm(loadings, axis=1)
        loadings = loadings[sizes > 0] / sizes[sizes > 0, None]
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(root)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        batches = np.split(directions, _BATCHES)
        largest = np.concatenate([np.abs(loadings @ batch.T).max(axis=0, initial=0) for batch in batches])
        self.dimension = len(root)
        self.largest = np.sort(largest).reshape(-1, _AVERAGED).mean(axis=1)

    def above(self, z: float) -> float:
        """Give P(max |Z| > z), and never less than at a single time, which the simulation could miss in the tail."""
        with np.errstate(divide="ignore", invalid="ignore"):
            simulated = scipy.special.chdtrc(self.dimension, (z / self.largest) ** 2).mean()
        return float(np.fmax(simulated, 2 * scipy.special.ndtr(-z)))  # a curve with no estimate has nothing to simulate

    def pointwise_tail(self, level: float) -> float:
        """The probability to leave on each side at every time, for the band to hold the whole curve."""
        critical = scipy.optimize.brentq(lambda z: self.above(z) - (1 - level), 0, _LARGEST_CRITICAL, xtol=1e-10)
        return float(scipy.special.ndtr(-critical))

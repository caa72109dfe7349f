"""The sizes of residuals in narrow bins. Their quantiles do not add up over cells, but these do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array

_DROPPED_BITS = 44  # of a double's 52, which leaves bins that are at most 0.4% wide
_SMOOTHING = 0.25  # the standard deviation of the kernel, on the logarithmic scale


@dataclass(frozen=True)
class Histogram:
    """Sizes in bins. A size falls in the bin of its leading bits, so the bins are the same in every cell."""

    bins: Array  # in rising order
    weights: Array
    sums: Array  # of the sizes, each times its weight

    @classmethod
    def of(cls, sizes: Array, weights: Array | None = None) -> Histogram:
        bins = sizes.view(np.int64) >> _DROPPED_BITS
        first = bins.min()
        bins -= first
        counts = np.bincount(bins, weights)
        sums = np.bincount(bins, sizes if weights is None else sizes * weights)
        used = np.flatnonzero(counts)
        return cls(first + used, counts[used].astype(float), sums[used])

    def __add__(self, other: Histogram) -> Histogram:
        bins, places = np.unique(np.append(self.bins, other.bins), return_inverse=True)
        weights = np.bincount(places, np.append(self.weights, other.weights))
        return Histogram(bins, weights, np.bincount(places, np.append(self.sums, other.sums)))

    @cached_property
    def sizes(self) -> Array:
        """The mean size in each bin."""
        return self.sums / self.weights

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def mean(self, of_bins: Array) -> float:
        """The mean of a function of the size, from its value in each bin."""
        return float(self.weights @ of_bins) / self.total

    def median(self) -> float:
        """The median to within a bin, and more nearly where the sizes are dense."""
        middles = np.cumsum(self.weights) - self.weights / 2
        return float(np.interp(self.total / 2, middles, self.sizes))

    def smooth_quantile(self, level: float) -> float:
        """The q for which Φ(log(q / size) / smoothing) has this mean. It changes smoothly with every size."""
        logs = np.log(self.sizes + TINY) / _SMOOTHING

        def excess(at: float) -> float:
            return self.mean(scipy.special.ndtr(at - logs)) - level

        centre = scipy.special.ndtri(level)
        return float(np.exp(_SMOOTHING * scipy.optimize.brentq(excess, logs[0] + centre - 1, logs[-1] + centre + 1)))

"""The linearised variance of a survey, in which primary sampling units (PSUs) are drawn from strata.

With zₕⱼ the total of the subjects' influences in PSU j of stratum h, which has nₕ PSUs, and zₕ = Σⱼ zₕⱼ:

    covariance = Σₕ nₕ / (nₕ − 1) (Σⱼ zₕⱼzₕⱼ' − zₕzₕ' / nₕ)
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ddimm_spark.arrays import Array


class Sampling(NamedTuple):
    """A subject's unit is its PSU. Where each subject is a PSU by itself, its unit is its stratum."""

    strata: Array  # of each unit
    sizes: Array  # the PSUs of each stratum, whether or not they have responses
    has_psus: bool

    @classmethod
    def simple(cls, n_subjects: int) -> Sampling:
        return cls(np.zeros(1, dtype=int), np.array([n_subjects]), has_psus=False)

    @property
    def factors(self) -> Array:
        """For each unit."""
        return (self.sizes / (self.sizes - 1))[self.strata]

    def df(self, n_subjects: int) -> int:
        return max((int(self.sizes.sum()) if self.has_psus else n_subjects) - len(self.sizes), 1)


class UnitSums(NamedTuple):
    """Of some subjects' values. They add up over groups."""

    totals: scipy.sparse.csr_array  # a row a unit
    squares: Array  # Σ nₕ / (nₕ − 1) zz' over subjects

    @classmethod
    def of(cls, values: Array, units: Array, sampling: Sampling) -> UnitSums:
        """`values` has a column a subject."""
        n, n_units = len(units), len(sampling.strata)
        membership = scipy.sparse.csr_array((np.ones(n), (units, np.arange(n))), shape=(n_units, n))
        totals = membership @ scipy.sparse.csr_array(values.T)
        return cls(totals, values * sampling.factors[units] @ values.T)

    def covariance(self, sampling: Sampling) -> Array:
        totals = self.totals.toarray()
        squares = totals.T * sampling.factors @ totals if sampling.has_psus else self.squares
        of_strata = np.zeros((len(sampling.sizes), totals.shape[1]))
        np.add.at(of_strata, sampling.strata, totals)
        return squares - of_strata.T / (sampling.sizes - 1) @ of_strata

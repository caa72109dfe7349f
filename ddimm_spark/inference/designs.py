"""The one way from influences to a covariance and its degrees of freedom. A design says how they are added up."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.gmm.visible import matter
from ddimm_spark.inference.estimate import Inference


class InfluenceSums(NamedTuple):
    """What a design needs of some subjects' influences e. Those of other subjects merge with them."""

    squares: Array  # Σ ee', each times the design's factor
    fourth_powers: Array | None = None  # in units of `Subjects.rough_errors`
    visible: dict[Any, list[Array]] | None = None  # the rows with a visible share of some variance, by their source
    totals: csr_array | None = None  # a row for each unit of a survey
    counts: Array | None = None  # of the subjects in each unit


class SamplingDesign(ABC):
    @abstractmethod
    def sums(self, influences: Array, units: Array | None = None, source: Any = 0) -> InfluenceSums:
        """Sum influences that have a row a subject. `source` puts several tasks' sums in a fixed order."""

    @abstractmethod
    def inference(self, theta: Array, sums: InfluenceSums) -> Inference: ...


@dataclass(frozen=True)
class Subjects(SamplingDesign):
    """Independent subjects, or clusters of them: the covariance is Σ ee'."""

    n: int
    most_df: Array | float
    is_corrected: bool  # if not, the reference is the normal distribution
    rough_errors: Array | float = 1.0  # about each estimate's standard error

    def sums(self, influences: Array, units: Array | None = None, source: Any = 0) -> InfluenceSums:
        squares = influences.T @ influences
        if not self.is_corrected:
            return InfluenceSums(squares)
        fourth_powers, visible, _ = self.tails(influences, source)
        return InfluenceSums(squares, fourth_powers, visible)

    def tails(self, influences: Array, source: Any) -> tuple[Array, dict[Any, list[Array]], Array]:
        """Give the fourth powers, the rows that matter, and each subject's largest share of a variance."""
        shares = influences / self.rough_errors
        shares *= shares
        largest = shares.max(axis=1)
        return np.einsum("ij,ij->j", shares, shares), {source: [influences[matter(largest, self.n)]]}, largest

    def inference(self, theta: Array, sums: InfluenceSums) -> Inference:
        most_df = np.full(len(theta), self.most_df, dtype=float)
        if not self.is_corrected or sums.visible is None:
            return Inference(theta, sums.squares, most_df, stated_df=np.inf)
        visible = np.vstack([rows for _, parts in sorted(sums.visible.items()) for rows in parts])
        fourth_powers = sums.fourth_powers
        if fourth_powers is not None:
            fourth_powers = fourth_powers / ((sums.squares.diagonal() / self.rough_errors**2) ** 2 + TINY)
        return Inference(theta, sums.squares, most_df, influences=visible, fourth_powers=fourth_powers)


@dataclass(frozen=True)
class Strata(SamplingDesign):
    """Primary sampling units (PSUs) drawn from strata. With zₕⱼ the total of the influences in PSU j of stratum h:

        covariance = Σₕ (1 − fₕ) nₕ / (nₕ − 1) Σⱼ (zₕⱼ − z̄ₕ)(zₕⱼ − z̄ₕ)'

    A PSU with no subject in the analysis has a total of zero. The degrees of freedom are the PSUs less the strata, of
    those that have one. A subject's unit is its PSU; where each subject is a PSU by itself, it is its stratum.
    """

    strata: Array  # of each unit
    sizes: Array  # nₕ
    fractions: Array  # fₕ, the share of the stratum's PSUs that were drawn
    has_psus: bool
    adjusts: bool = False  # whether a stratum's only PSU is set against the mean of all. If not, it adds nothing.

    @classmethod
    def simple(cls, n_subjects: int) -> Strata:
        return cls(np.zeros(1, dtype=int), np.array([n_subjects]), np.zeros(1), has_psus=False)

    @property
    def factors(self) -> Array:
        """(1 − fₕ) nₕ / (nₕ − 1), for each stratum."""
        for_centring = np.where(self.sizes > 1, self.sizes / np.maximum(self.sizes - 1, 1), float(self.adjusts))
        return (1 - self.fractions) * for_centring

    def sums(self, influences: Array, units: Array | None = None, source: Any = 0) -> InfluenceSums:
        n, n_units = len(influences), len(self.strata)
        units = np.zeros(n, dtype=int) if units is None else units
        membership = csr_array((np.ones(n), (units, np.arange(n))), shape=(n_units, n))
        squares = influences.T * self.factors[self.strata[units]] @ influences
        return InfluenceSums(
            squares, totals=membership @ csr_array(influences), counts=np.bincount(units, minlength=n_units)
        )

    def inference(self, theta: Array, sums: InfluenceSums) -> Inference:
        """Form the covariance. Where no degree of freedom is left there is none."""
        assert sums.totals is not None and sums.counts is not None
        totals = sums.totals.toarray()
        factors = self.factors
        squares = totals.T * factors[self.strata] @ totals if self.has_psus else sums.squares
        of_strata = np.zeros((len(self.sizes), len(theta)))
        np.add.at(of_strata, self.strata, totals)
        sizes = self.sizes[:, None]
        centres = np.where(sizes > 1, of_strata / sizes, of_strata.sum(axis=0) / sizes.sum())
        with_centres = (of_strata - sizes * centres / 2).T * factors @ centres
        df = self.df(sums.counts)
        return Inference(theta, squares - with_centres - with_centres.T, np.full(len(theta), df), stated_df=df)

    def df(self, counts: Array) -> float:
        n_psus = np.count_nonzero(counts) if self.has_psus else counts.sum()
        return float(n_psus - len(np.unique(self.strata[counts > 0])))


@dataclass(frozen=True)
class Replicates(SamplingDesign):
    """The influences are how far each replicate's weights move the estimate, and the covariance is scale × Σ δδ'."""

    count: int
    scale: float

    def sums(self, influences: Array, units: Array | None = None, source: Any = 0) -> InfluenceSums:
        return InfluenceSums(self.scale * influences.T @ influences)

    def inference(self, theta: Array, sums: InfluenceSums) -> Inference:
        """Form the covariance. An estimate that some replicate lacks has no error."""
        df = self.count - 1.0
        return Inference(theta, sums.squares, np.where(np.isfinite(sums.squares.diagonal()), df, 0), stated_df=df)

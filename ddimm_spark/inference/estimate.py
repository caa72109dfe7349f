"""Estimates with their covariance and degrees of freedom, and their contrasts and joint test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.distributions import Test, wald
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.inference.jackknife import degrees_of_freedom


@dataclass(frozen=True)
class Inference:
    """With the small-sample correction, the influential subjects' `influences` give any contrast its own `df`."""

    theta: Array
    covariance: Array
    df: Array
    influences: Array | None = None  # a row a subject
    most_df: Array | None = None

    @classmethod
    def asymptotic(cls, theta: Array, covariance: Array) -> Inference:
        return cls(theta, covariance, np.full(len(theta), np.inf))

    @classmethod
    def of_visible(cls, theta: Array, covariance: Array, influences: Array, most_df: Array) -> Inference:
        """The variance that these influences leave over is taken to come from normal ones."""
        errors = np.sqrt(np.abs(covariance.diagonal()))
        squares = (influences / np.where(errors > 0, errors, 1)) ** 2
        others = np.maximum(most_df - len(influences), 1)
        fourth_powers = np.sum(squares**2, axis=0) + 3 * (1 - squares.sum(axis=0)) ** 2 / others
        return cls(
            theta, covariance, degrees_of_freedom(np.ones(len(theta)), fourth_powers, most_df), influences, most_df
        )

    def only(self, known: Array) -> Inference:
        """With the other estimates not a number."""
        return replace(self.with_errors_of(known), theta=np.where(known, self.theta, np.nan))

    def with_errors_of(self, known: Array) -> Inference:
        """With the others' errors not a number."""
        mark = np.where(known, 1.0, np.nan)
        return replace(self, covariance=self.covariance * np.outer(mark, mark), df=self.df * mark)

    def part(self, places: Array) -> Inference:
        """Of some of the estimates."""
        return Inference(
            theta=self.theta[places],
            covariance=self.covariance[np.ix_(places, places)],
            df=self.df[places],
            influences=None if self.influences is None else self.influences[:, places],
            most_df=None if self.most_df is None else self.most_df[places],
        )

    def contrast(self, matrix: Array, values: Array | float = 0.0) -> Inference:
        """matrix @ theta − values. A row is unknown only where it involves something that is."""
        used = matrix.any(axis=0)
        matrix, involved = matrix[:, used], matrix[:, used] != 0
        own, own_covariance = self.theta[used], self.covariance[np.ix_(used, used)]
        theta = np.where(involved @ np.isnan(own), np.nan, matrix @ np.nan_to_num(own) - values)
        covariance = matrix @ np.nan_to_num(own_covariance) @ matrix.T
        least_df = np.where(involved, self.df[used], np.inf).min(axis=1, initial=np.inf)
        found = Inference(theta, covariance, least_df)
        if self.influences is not None and self.most_df is not None:
            most_df = np.where(involved, self.most_df[used], np.inf).min(axis=1, initial=np.inf)
            found = Inference.of_visible(theta, covariance, self.influences[:, used] @ matrix.T, most_df)
            found = replace(found, df=np.where(involved.sum(axis=1) == 1, least_df, found.df))
        return found.with_errors_of(~(involved @ np.isnan(own_covariance.diagonal())))

    def function(self, values: Array, gradients: Array) -> Inference:
        """By the delta method: a function's influences are its gradient times those of the estimates."""
        return replace(self.contrast(gradients), theta=values).only(np.isfinite(values))

    def joint_test(self) -> Test:
        """That all q estimates are zero, by Hotelling's reference: W (ν − q + 1) / (ν q) is F(q, ν − q + 1).

        Redundant estimates are not counted. Where ν ≤ q − 1 there is no test, and the p-value is not a number.
        """
        if np.isnan(self.covariance).any():
            return Test(np.nan, len(self.theta), np.nan)
        whitener = Whitener(self.covariance)
        white, q, df = whitener(self.theta), len(whitener.kept), self.joint_df(whitener)
        statistic = float(white @ white)
        if not q or df <= q - 1:
            return Test(statistic, q, np.nan)
        return Test(statistic, q, wald(statistic * (1 - (q - 1) / df), q, df - q + 1).p_value)

    def joint_df(self, whitener: Whitener) -> float:
        """ν = q (q + 2) / Σ‖zᵢ‖⁴, for influences z that are whitened so that Σ zz' = I. In a survey, the design's.

        The subjects who are not visible leave over a variance R. They are taken to be alike and normal, so that for
        n of them Σ‖z‖⁴ = (trace(R)² + 2 trace(R²)) / n.
        """
        q = len(whitener.kept)
        if self.influences is None or self.most_df is None or len(self.theta) == 1 or not q:
            return float(self.df.min())
        z, most = whitener(self.influences.T), float(self.most_df.min())
        left_over = np.eye(q) - z @ z.T
        of_others = (np.trace(left_over) ** 2 + 2 * np.sum(left_over**2)) / max(most - z.shape[1], 1)
        return float(min(q * (q + 2) / (np.sum(np.sum(z**2, axis=0) ** 2) + of_others), most))

"""Estimates with their covariance and degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.variance.jackknife import degrees_of_freedom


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
    def of_influences(cls, theta: Array, covariance: Array, influences: Array, most_df: Array) -> Inference:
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
        mark = np.where(known, 1.0, np.nan)
        return replace(
            self, theta=self.theta * mark, covariance=self.covariance * np.outer(mark, mark), df=self.df * mark
        )

    def part(self, places: Array) -> Inference:
        """Of some of the estimates."""
        return Inference(
            theta=self.theta[places],
            covariance=self.covariance[np.ix_(places, places)],
            df=self.df[places],
            influences=None if self.influences is None else self.influences[:, places],
            most_df=None if self.most_df is None else self.most_df[places],
        )

    def contrast(self, matrix: Array, values: Array) -> Inference:
        """matrix @ theta − values."""
        used = matrix.any(axis=0)
        matrix, involved = matrix[:, used], matrix[:, used] != 0
        theta = matrix @ self.theta[used] - values
        covariance = matrix @ self.covariance[np.ix_(used, used)] @ matrix.T
        least_df = np.where(involved, self.df[used], np.inf).min(axis=1, initial=np.inf)
        if self.influences is None or self.most_df is None:
            return Inference(theta, covariance, least_df)
        most_df = np.where(involved, self.most_df[used], np.inf).min(axis=1, initial=np.inf)
        found = Inference.of_influences(theta, covariance, self.influences[:, used] @ matrix.T, most_df)
        return replace(found, df=np.where(involved.sum(axis=1) == 1, least_df, found.df))

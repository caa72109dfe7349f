"""Estimates with their covariance and degrees of freedom, and their contrasts and joint test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.distributions import Test, wald
from ddimm_spark.gmm.moments import Whitener
from ddimm_spark.inference.freedom import Unevenness, degrees_of_freedom, or_as_stated
from ddimm_spark.inference.shares import Shares


@dataclass(frozen=True)
class Inference:
    """Estimates, their covariance, and what gives any contrast of them its degrees of freedom.

    An estimate that is left none has no error, though a contrast that involves it may have one.
    """

    theta: Array
    sandwich: Array  # the covariance, whether or not the data can support it
    most_df: Array  # that the count or the design allows each estimate; zero where it is known to have no error
    stated_df: float | None = None  # a survey's, or infinity without the correction, as `or_as_stated` takes them
    influences: Array | None = None  # of the subjects who matter, a row each
    fourth_powers: Array | None = None  # Σe⁴ / (Σe²)² over all the subjects; NaN where it is not known
    shares: Shares | None = None

    @classmethod
    def with_df(cls, theta: Array, covariance: Array, df: Array | float = np.inf) -> Inference:
        """Take estimates of which nothing more is known, so that a contrast has their least degrees of freedom."""
        has_error = np.isfinite(covariance.diagonal())
        return cls(theta, covariance, np.where(has_error, np.nan_to_num(df, posinf=np.inf), 0))

    @cached_property
    def supported_df(self) -> Array:
        """What the rule gives each estimate, also where other degrees of freedom are stated."""
        sums = Unevenness() if self.shares is None else self.shares.unevenness()
        return degrees_of_freedom(self.most_df, sums._replace(of_influences=self._of_influences()))

    @property
    def df(self) -> Array:
        df = self.supported_df
        return df if self.stated_df is None else or_as_stated(df, self.stated_df)

    @property
    def least_df(self) -> float:
        """The least degrees of freedom among the estimates that have an error."""
        return float(np.nanmin(self.df, initial=np.inf))

    @cached_property
    def covariance(self) -> Array:
        """The covariance, which is not a number for the estimates that have no error."""
        mark = np.where(np.isnan(self.supported_df), np.nan, 1.0)
        return self.sandwich * np.outer(mark, mark)

    def _of_influences(self) -> Array | float:
        """Give Σe⁴ / (Σe²)². If it is not known, the influences that are not visible are taken to be normal."""
        if self.influences is None:
            return 0.0 if self.fourth_powers is None else np.nan_to_num(self.fourth_powers)
        errors = np.sqrt(np.abs(self.sandwich.diagonal()))
        squares = (self.influences / np.where(errors > 0, errors, 1)) ** 2
        others = np.maximum(self.most_df - len(squares), 1)
        of_visible = np.sum(squares**2, axis=0) + 3 * (1 - squares.sum(axis=0)) ** 2 / others
        if self.fourth_powers is None:
            return of_visible
        return np.where(np.isnan(self.fourth_powers), of_visible, self.fourth_powers)

    def only(self, known: Array) -> Inference:
        """Make the other estimates not a number."""
        return replace(self.with_errors_of(known), theta=np.where(known, self.theta, np.nan))

    def with_errors_of(self, known: Array) -> Inference:
        """Take away the other estimates' errors."""
        return replace(self, most_df=np.where(known, self.most_df, 0))

    def part(self, places: Array) -> Inference:
        """Keep some of the estimates."""
        if np.array_equal(places, np.arange(len(self.theta))):
            return self
        return Inference(
            theta=self.theta[places],
            sandwich=self.sandwich[np.ix_(places, places)],
            most_df=self.most_df[places],
            stated_df=self.stated_df,
            influences=None if self.influences is None else self.influences[:, places],
            fourth_powers=None if self.fourth_powers is None else self.fourth_powers[places],
            shares=None if self.shares is None else self.shares.of_contrasts(np.eye(len(self.theta))[places]),
        )

    def contrast(self, matrix: Array, values: Array | float = 0.0) -> Inference:
        """matrix @ theta − values. A row is unknown only where it involves an estimate that is."""
        shares = None if self.shares is None else self.shares.of_contrasts(matrix)
        used = matrix.any(axis=0)
        matrix = matrix[:, used]
        involved = matrix != 0
        theta = self.theta[used]
        fourth_powers = None
        if self.fourth_powers is not None:
            is_single = involved.sum(axis=1) == 1
            fourth_powers = np.where(is_single, np.where(involved, self.fourth_powers[used], 0).sum(axis=1), np.nan)
        return Inference(
            theta=np.where(involved @ np.isnan(theta), np.nan, matrix @ np.nan_to_num(theta) - values),
            sandwich=matrix @ np.nan_to_num(self.sandwich[np.ix_(used, used)]) @ matrix.T,
            most_df=np.where(involved, self.most_df[used], np.inf).min(axis=1, initial=np.inf),
            stated_df=self.stated_df,
            influences=None if self.influences is None else np.nan_to_num(self.influences[:, used]) @ matrix.T,
            fourth_powers=fourth_powers,
            shares=shares,
        )

    def function(self, values: Array, gradients: Array) -> Inference:
        """Apply the delta method: a function's influences are its gradient times those of the estimates."""
        return replace(self.contrast(gradients), theta=values).only(np.isfinite(values))

    def joint_test(self) -> Test:
        """Test that all the estimates are zero. Redundant ones are not counted.

        Where the rule leaves too few degrees of freedom there is no test, and the p-value is not a number.
        """
        if np.isnan(self.covariance).any():
            return Test(np.nan, len(self.theta), np.nan)
        whitener = Whitener(self.covariance)
        white = whitener(self.theta)
        statistic = float(white @ white)
        q, df = self.joint_df(whitener)
        if np.isnan(df):
            return Test(statistic, q, np.nan)
        return Test(statistic, q, wald(statistic * (1 - (q - 1) / df), q, df - q + 1).p_value)

    def joint_df(self, whitener: Whitener) -> tuple[int, float]:
        """Give q and ν. `whitener` is that of the covariance.

        The subjects who are not visible leave over a variance R. They are taken to be alike and normal, so that for
        n of them Σ‖z‖⁴ = (trace(R)² + 2 trace(R²)) / n.
        """
        q = len(whitener.kept)
        if len(self.theta) == 1 and q:
            return q, float(self.df[0])
        rank, sums = (q, Unevenness()) if self.shares is None else self.shares.together()
        if not q or q < rank:  # the sandwich is singular for want of subjects
            return rank, np.nan
        most = float(self.most_df.min())
        if self.influences is not None:
            z = whitener(self.influences.T)
            left_over = np.eye(q) - z @ z.T
            of_others = (np.trace(left_over) ** 2 + 2 * np.sum(left_over**2)) / max(most - z.shape[1], 1)
            sums = sums._replace(of_influences=np.sum(np.sum(z**2, axis=0) ** 2) + of_others)
        df = float(degrees_of_freedom(most, sums, q))
        return q, df if self.stated_df is None else float(or_as_stated(df, self.stated_df, q))

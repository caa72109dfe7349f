"""The one rule for degrees of freedom.

For q estimates with Wald statistic W, W (ν − q + 1) / (ν q) is referred to F(q, ν − q + 1). ν is the least of:

    the count        N − r − 1, and the subjects with an event less one      sees few subjects
    the influences   q (q + 2) / Σ ‖zᵢ‖⁴                                      a few that happen to be large
    the shares       q (q + 1) / Σ (tr Sᵢ² + (tr Sᵢ)²) / (1 − tr Sᵢ² / tr Sᵢ)  a small group, whatever its residuals
    the events       q (q + 2) (1 − Σ tr Eᵢ² / q) / Σ (tr Eᵢ)²                 a group whose events few subjects have

The influences zᵢ are whitened so that Σ zᵢzᵢ' = I. Sᵢ is a subject's share of the model's covariance of the estimates.
For n equal subjects the shares give n − 1. However large one subject's share of a single estimate is, the others show
how far off it lies, which leaves one degree of freedom. That fails in a direction that one subject carries alone, where
it has no residual. The share of all such directions counts as that of one subject, and it may leave none.

Eᵢ is Sᵢ with the subject's events in place of those that it is expected to have; likewise for its non-events. For one
estimate, 1 / Σ Eᵢ² is the effective number of subjects with an event, and none is left where one has nearly all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array

TOO_FEW = 4  # degrees of freedom, below which an interval is not to be relied on
_ROUNDING = 1e-6  # two equal subjects leave exactly one degree of freedom


class Unevenness(NamedTuple):
    """The sums over subjects in the table above."""

    of_influences: Array | float = 0.0
    of_shares: Array | float = 0.0
    of_events: Array | float = 0.0  # the greater of those for the events and for the non-events
    of_lone: Array | float = 0.0  # the term among the shares for the directions that single subjects carry alone


def degrees_of_freedom(most: Array | float, sums: Unevenness, q: int = 1) -> Array:
    """Give ν, which is at most what the count or a design allows. Where ν < q there is no test, and it is NaN."""
    by_shares = np.maximum(np.minimum(sums.of_shares, q + 1 if q == 1 else np.inf), sums.of_lone)
    per_df = np.maximum(np.maximum(sums.of_influences, sums.of_events) / (q + 2), by_shares / (q + 1)) / q
    with np.errstate(divide="ignore"):
        df = np.minimum(most, 1 / per_df)
    return np.where(df >= q - _ROUNDING, np.maximum(df, q), np.nan)


def or_as_stated(df: Array | float, stated: Array | float, q: int = 1) -> Array:
    """Give the degrees of freedom that a survey's design states, or the infinite ones of a fit with no correction.

    The rule's `df` still veto. In a survey they also stand where they are too few to rely on, since the design's
    would then give tiny p-values for noise.
    """
    are_too_few = (df - q + 1 < TOO_FEW) & np.isfinite(stated)
    return np.where(np.isnan(df) | are_too_few, df, stated)


def of_shares(traces: Array, squares: Array | float | None = None) -> Array:
    """Each subject's term, from tr Sᵢ and tr Sᵢ². For one estimate the second is the square of the first."""
    squares = traces**2 if squares is None else np.abs(squares)
    left_to_others = np.maximum(1 - squares / np.maximum(np.abs(traces), TINY), _ROUNDING**2)
    return (squares + traces**2) / left_to_others


def of_events(traces: Array, squared_traces: Array, squares: Array | None = None, q: int = 1) -> Array:
    """Give the events' term, from Σ tr Eᵢ, Σ (tr Eᵢ)² and Σ tr Eᵢ². For one estimate the last two are the same.

    Along a covariate there may be more events than expected. The Eᵢ are then scaled so that their traces add up to q.
    """
    squares = squared_traces if squares is None else np.abs(squares)
    excess = np.maximum(traces / q, 1) ** 2
    return squared_traces / excess / np.maximum(1 - squares / excess / q, _ROUNDING**2)

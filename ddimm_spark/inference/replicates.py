"""How far each replicate's weights move the estimate: one Newton step from it, δᵣ = inv(Aᵣ) (bᵣ − Aᵣθ)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.adding import Adding
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.summary import Summary

_UNMOVED = 1e-3  # of a standard error times the weights' relative change, which is more than their rounding does
_MOST_RATIO = 2  # between the replicates' average weight and the sampling weight, which should be equal


def steps(cells: Sequence[Summary], theta: Array) -> Array:
    """Give a row for each replicate. A coefficient is NaN where the replicate's rows do not identify it.

    It is NaN in all where none of them moves it, as when its subjects lie in one PSU and so are always weighted alike.
    """
    whole = _whole(cells)
    size = np.sqrt(np.abs(np.where(whole.A.diagonal() != 0, whole.A.diagonal(), 1)))  # only to scale the equations
    rows = []
    for line in _added(cells):
        a = line[:, :-1]
        at_theta = line @ np.append(-np.nan_to_num(theta), 1)
        step = Quadratic(np.column_stack([a, at_theta]) / size[:, None], len(a)).minimise()
        rows.append(np.where(step.estimable, step.theta, np.nan))
    by_subjects = Estimator.unweighted(whole, Adding.nothing(1, len(theta))).minimum.errors
    return np.where(_are_unmoved(np.array(rows), by_subjects, cells), np.nan, rows)


def weighted_alike(cells: Sequence[Summary], theta: Array, indicators: Array) -> Array:
    """Mark the indicators whose scores add up to zero under every replicate, as those within one PSU do."""
    totals = _added(cells) @ np.append(-np.nan_to_num(theta), 1) @ indicators
    spreads = np.sqrt(np.abs(np.vecdot(indicators.T @ _whole(cells).V, indicators.T)))
    return _are_unmoved(totals, spreads, cells) & (spreads > 0)


def _are_unmoved(moves: Array, by_subjects: Array, cells: Sequence[Summary]) -> Array:
    """Mark the columns in which no replicate's move shows beside the spread that independent subjects would give."""
    whole = _whole(cells).A
    changes = np.linalg.norm(_added(cells)[..., :-1] - whole, axis=(1, 2)) / np.linalg.norm(whole)
    return np.abs(moves).max(axis=0) <= _UNMOVED * changes.max() * by_subjects


def _whole(cells: Sequence[Summary]) -> Moments:
    a = np.sum([cell.A for cell in cells], axis=0)
    return Moments(a, np.zeros(len(a)), np.sum([cell.V for cell in cells], axis=0))


def _added(cells: Sequence[Summary]) -> Array:
    return reduce(np.add, (cell.replicates for cell in cells))


def doubts(cells: Sequence[Summary]) -> Iterator[str]:
    """Replicates that are only multipliers would leave the sampling weights out of the errors."""
    average = _added(cells).mean(axis=0)[:, :-1]
    ratio = np.linalg.norm(average) / np.linalg.norm(sum(cell.A for cell in cells))
    if not 1 / _MOST_RATIO < ratio < _MOST_RATIO:
        yield (
            f"The replicate weights are on average {ratio:.2g} times the sampling weights. Each must be a whole "
            "weight: if they are multipliers, multiply them by the sampling weights first."
        )

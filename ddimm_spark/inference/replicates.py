"""How far each replicate's weights move the estimate: one Newton step from it, δᵣ = inv(Aᵣ) (bᵣ − Aᵣθ)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.gmm.moments import Quadratic
from ddimm_spark.gmm.summary import Summary

_MOST_RATIO = 2  # between the replicates' average weight and the sampling weight, which should be equal


def steps(cells: Sequence[Summary], theta: Array) -> Array:
    """A row a replicate. Not a number for a coefficient that the replicate's rows do not identify."""
    whole, found = np.sum([cell.V for cell in cells], axis=0), []
    size = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))[:, None]  # only to scale the equations
    for line in _added(cells):
        a, at_theta = line[:, :-1], line @ np.append(-np.nan_to_num(theta), 1)
        step = Quadratic(np.column_stack([a, at_theta]) / size, len(a)).minimise()
        found.append(np.where(step.estimable, step.theta, np.nan))
    return np.array(found)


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

"""The largest of a curve's standardised errors, from drawing subjects again. No refit is needed.

At one time, let eᵢ be a subject's influence, aᵢ its share of the information, and dᵢ = eᵢ − aᵢ Σe. For counts wᵢ,

    δ = Σ wᵢdᵢ / Σ wᵢaᵢ        t* = Σ wᵢdᵢ / √(Σ wᵢ (dᵢ − aᵢδ)²)

Skewed subjects give t* longer tails at some times than at others. So each time's is set against its own spread.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ddimm_spark.arrays import TINY, Array

_DRAWS = 999
_SPREAD = 0.95  # the quantile of |t*| that measures it
_IN_THE_TAIL = 20  # of the draws, which are too few to count, and to which an exponential is fitted
_ROUNDING = 1e-10  # of the variance, below which a draw has none


class Resampled:
    """The distribution of max |t*| / spread. Both arrays have a row a subject and a column a time."""

    def __init__(self, influences: Array, shares: Array) -> None:
        order = _order(influences)
        t = np.abs(_statistics(influences[order], shares[order]))
        self.spread = np.quantile(t, _SPREAD, axis=0)
        largest = np.sort(np.max(t / np.maximum(self.spread, TINY), axis=1))
        self._counted = largest[: 1 - _IN_THE_TAIL]
        self._tails = 1 - np.arange(1, len(self._counted) + 1) / (_DRAWS + 1)
        self._mean_excess = max(np.mean(largest[1 - _IN_THE_TAIL :]) - self._counted[-1], TINY)

    @np.errstate(over="ignore")
    def above(self, values: Array) -> Array:
        beyond = np.maximum(values - self._counted[-1], 0) / self._mean_excess
        return np.interp(values, self._counted, self._tails, left=1) * np.exp(-beyond)

    def critical(self, level: float) -> float:
        """The value that has 1 − level `above` it."""
        beyond = max(np.log(self._tails[-1] / (1 - level)), 0) * self._mean_excess
        return float(np.interp(level, 1 - self._tails, self._counted) + beyond)


def _order(influences: Array) -> Array:
    """Order the subjects by their data, so that the band does not depend on their names, the cut or the engine."""
    squares = influences**2
    return np.argsort(squares @ (np.linspace(1, 2, squares.shape[1]) / (squares.sum(axis=0) + TINY)), kind="stable")


@np.errstate(divide="ignore", invalid="ignore")
def _statistics(e: Array, a: Array) -> Array:
    """Give t* with a row a draw. One with no information or no variance, as without a whole arm, has none."""
    counts = _counts(len(e))
    d = e - a * e.sum(axis=0)
    total, information = counts @ d, counts @ a
    delta = total / np.maximum(information, _ROUNDING)
    variance = counts @ (d * d) - 2 * delta * (counts @ (d * a)) + delta**2 * (counts @ (a * a))
    is_defined = (information > _ROUNDING) & (variance > _ROUNDING * np.sum(d * d, axis=0))
    return np.where(is_defined, total / np.sqrt(variance), 0)


@lru_cache(maxsize=1)
def _counts(n: int) -> Array:
    drawn = np.random.default_rng(0).integers(n, size=(_DRAWS, n))
    return np.array([np.bincount(row, minlength=n) for row in drawn], dtype=float)

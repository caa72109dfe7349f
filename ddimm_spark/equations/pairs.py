"""All pairs of a subject's responses, without a loop over pairs."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell, Grid
from ddimm_spark.equations.correlations import AR1, Correlation, tabulated

# Pairs are summed by matrix products where the subjects-by-times table is this narrow, and this full.
_MOST_TIMES = 1000
_MOST_SLOTS_A_RESPONSE = 8


def pair_correlation(correlation: Correlation, lags: Array, rho: Array, derivative: int = 0) -> Array:
    """The correlation of pairs at these lags, or a derivative in rho."""
    if isinstance(correlation, AR1):
        return correlation.at(lags, rho[0], derivative)
    return np.full(lags.shape, (rho[0], 1.0, 0.0)[derivative] if len(rho) else 0.0)


class Pairs:
    """The pairs of one chunk that are at most `max_lag` apart."""

    def __init__(self, chunk: Cell, timed: bool, max_lag: float | None) -> None:
        self.chunk = chunk
        self.max_lag = np.inf if max_lag is None else max_lag
        self.time = chunk.time if timed and chunk.time is not None else np.arange(chunk.n_observations)
        times = np.unique(self.time) if timed else np.arange(chunk.sizes.max())
        self.grid = None
        if len(times) <= _MOST_TIMES and len(times) * chunk.n_subjects <= _MOST_SLOTS_A_RESPONSE * chunk.n_observations:
            self.grid = Grid(chunk, times if timed else None)
            self.times = times

    def diagonals(self) -> Iterator[tuple[Array, Array, Array]]:
        """The earlier response, the later one and the lag, for pairs 1, 2, ... places apart."""
        after = np.repeat(self.chunk.starts[1:], self.chunk.sizes) - np.arange(self.chunk.n_observations)
        earlier = np.arange(self.chunk.n_observations)
        for apart in range(1, int(self.chunk.sizes.max())):
            earlier = earlier[after[earlier] > apart]
            lags = self.time[earlier + apart] - self.time[earlier]
            near = lags <= self.max_lag
            earlier = earlier[near]
            if not len(earlier):
                return
            yield earlier, earlier + apart, lags[near]

    def sums(self, weights: Callable[[Array], Array], rows: Array) -> Array:
        """Entry [f, r, t] is the sum, over the partners s of response t, of weights(lag)[f] * rows[r, s]."""
        if self.grid is not None:
            lags = np.abs(self.times[:, None] - self.times)
            matrices = np.where((lags > 0) & (lags <= self.max_lag), tabulated(weights, lags), 0)
            table = self.grid.pad(rows)
            flat = table.reshape(-1, table.shape[-1])
            return np.stack([self.grid.unpad((flat @ matrix).reshape(table.shape)) for matrix in matrices])
        total = np.zeros((len(weights(self.time[:0])), *rows.shape))
        for earlier, later, lags in self.diagonals():
            factor = tabulated(weights, lags)[:, None]
            total[..., earlier] += factor * rows[:, later]
            total[..., later] += factor * rows[:, earlier]
        return total

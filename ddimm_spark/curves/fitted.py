"""The coefficients' curves and their contrasts, as tables and in words."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.curves import bands, smoothing
from ddimm_spark.curves.bands import Band, Pointwise
from ddimm_spark.curves.shares import shares
from ddimm_spark.errors import InputError
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.plan import times as written
from ddimm_spark.runs.run import Run

_ON_THE_SCALE = ["estimate", "ci_low", "ci_high", "band_low", "band_high", "smooth"]


class Axis:
    """A run's times. They are in ticks, until a table is handed out."""

    def __init__(self, run: Run) -> None:
        if run.plan.curves is None or run.plan.clock is None:
            raise InputError("This fit has no curves. Name the terms that change with time: --curves '1 + age'.")
        self.plan, self.curves, self.clock = run.plan, run.plan.curves, run.plan.clock

    def asked(self, times: Any, default: Array) -> tuple[Array, Array]:
        """The ticks, and how a table shows them."""
        ticks, as_clock = (default, False) if times is None else written.parsed(times, self.plan)
        self.curves.check_covers(ticks.min(), ticks.max(), self.clock)
        return ticks, written.in_a_table(ticks, self.clock, as_clock)

    def with_gaps(self, ticks: Array) -> Array:
        """These times, and one in each gap, at which a line or a span of times then breaks off."""
        ends = np.clip(self.curves.gaps, self.curves.start, self.curves.end)
        middles = ends.mean(axis=1)
        return np.unique(np.concatenate([ticks, middles[~self.curves.has_data(middles)]]))

    def to_draw(self, count: int) -> Array:
        """Choose about so many times for a plot. An ordered category has none between its levels."""
        curves = self.curves
        if self.clock.levels:
            return np.arange(curves.start, curves.end + 1 - bool(curves.period))
        evenly = np.linspace(curves.start, curves.end, count)
        return self.with_gaps(np.concatenate([evenly, curves.gaps[np.isfinite(curves.gaps)]]))


class Mix(NamedTuple):
    """A curve, or a contrast of curves and constant terms: `weights` of `FittedCurves.names`, less a value."""

    name: str
    weights: tuple[float, ...]
    value: float = 0.0


class FittedCurves:
    """A run's curves. It keeps the bands that it has worked out."""

    @staticmethod
    def of(run: Run) -> FittedCurves:
        if "curves" not in run.worked_out:
            run.worked_out["curves"] = FittedCurves(run)
        return run.worked_out["curves"]

    def __init__(self, run: Run) -> None:
        self.run = run
        self.axis = Axis(run)
        parameters = run.plan.parameters
        self.splines, self.grid = self.axis.curves.splines, bands.grid(self.axis.curves)
        constants = np.repeat(parameters.listed[:, None], self.splines.count, axis=1)  # the splines add up to one
        self._places = np.vstack([parameters.curves_among_shared, constants])
        self.names = [*parameters.curves, *(parameters.names[at] for at in parameters.listed)]
        identity = np.eye(len(self.names))
        self.each = [Mix(name, tuple(row)) for name, row in zip(parameters.curves, identity, strict=False)]
        self._bands: dict[tuple[Mix, str], Band] = {}

    def _to_splines(self, mix: Mix) -> Array:
        """The matrix from the shared parameters to the coefficients of the mix's splines."""
        matrix = np.zeros((self.splines.count, len(self.run.combination.estimate.theta)))
        for weight, places in zip(mix.weights, self._places, strict=True):
            matrix[np.arange(len(places)), places] += weight
        return matrix

    def _estimate(self, mix: Mix) -> Inference:
        return self.run.combination.estimate.contrast(self._to_splines(mix), mix.value)

    def _band(self, mix: Mix, hypothesis: str = "zero") -> Band:
        """Give the band for the hypothesis that a curve is zero, or constant: that it less its mean is zero."""
        if (mix, hypothesis) not in self._bands:
            rows = self.splines.at(self.grid).dense
            estimate = self._estimate(mix)
            weights = np.tile(mix.weights[: len(self.each)], (len(self.grid), 1))
            self._bands[mix, hypothesis] = Band(
                name=mix.name,
                estimate=estimate,
                rows=rows if hypothesis == "zero" else rows - rows.mean(axis=0),
                grid=self.grid,
                curves=self.axis.curves,
                shares=partial(shares, self.run, self.grid, weights) if keeps_everyone(self.run) else None,
            )
        return self._bands[mix, hypothesis]

    @cached_property
    def _smooth(self) -> Array:
        combination, parameters = self.run.combination, self.run.plan.parameters
        theta = combination.estimate.theta
        covariance = np.nan_to_num(combination.estimate.sandwich)
        if np.isnan(theta).any():
            return theta * np.nan
        a = parameters.to_working.T @ sum(cell.A for cell in combination.cells)
        return smoothing.smoothed(theta, covariance, (a + a.T) / 2, list(parameters.curves_among_shared), self.splines)

    def table(self, mixes: list[Mix], times: Any, level: float, exponentiate: bool) -> pd.DataFrame:
        ticks, shown = self.axis.asked(times, np.array(self.axis.curves.times))
        return pd.concat(
            [self.at(mix, ticks, level, exponentiate).assign(time=shown) for mix in mixes], ignore_index=True
        )

    def at(self, mix: Mix, ticks: Array, level: float, exponentiate: bool = False) -> pd.DataFrame:
        basis = self.splines.at(ticks).dense
        band = self._band(mix)
        table = band.table(Pointwise.of(band.estimate, basis), ticks, level)
        smooth = basis @ self._to_splines(mix) @ self._smooth - mix.value
        within_band = np.clip(smooth, table.band_low.fillna(-np.inf), table.band_high.fillna(np.inf))
        table["smooth"] = np.where(table.estimate.isna(), np.nan, within_band)
        if exponentiate:
            with np.errstate(over="ignore"):
                table[_ON_THE_SCALE] = np.exp(table[_ON_THE_SCALE])
            table["std_error"] *= table.estimate
        return pd.concat([pd.DataFrame({"name": mix.name, "time": ticks}), table], axis=1)

    def tests(self, mixes: list[Mix]) -> pd.DataFrame:
        rows = [(mix.name, test, *self._band(mix, test).test()) for mix in mixes for test in ("zero", "constant")]
        return pd.DataFrame(rows, columns=["name", "test", "statistic", "p_value"]).set_index(["name", "test"])

    def spans(self, level: float) -> Iterator[tuple[str, str, str]]:
        """For each curve, words for the times at which its band lies above zero, and below."""
        curves, clock = self.axis.curves, self.axis.clock
        ticks = self.axis.with_gaps(np.array(curves.times))
        for mix in self.each:
            rows = self.at(mix, ticks, level)
            sides = rows.band_low.to_numpy() > 0, rows.band_high.to_numpy() < 0
            above, below = ("all" if side.all() else curves.words(side, ticks, ticks, clock) for side in sides)
            yield mix.name, above, below


def keeps_everyone(run: Run, estimate: Inference | None = None) -> bool:
    """Whether every subject's influence is at hand."""
    influences = (estimate or run.combination.estimate).influences
    return influences is not None and len(influences) == run.combination.n_clusters

"""A run's curves as tables and in words."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line
from ddimm_spark.inference import bands, smoothing
from ddimm_spark.inference.bands import Maximum, Pointwise
from ddimm_spark.inference.straightening import Flattening, flattenings, unstraightened
from ddimm_spark.responses import text
from ddimm_spark.runs.run import Run

_TIMES_AN_INTERVAL = 10  # at which a band must hold, and a test looks
_ON_THE_SCALE = ["estimate", "ci_low", "ci_high", "band_low", "band_high", "smooth"]


class FittedCurves:
    """Times are in ticks, until a table is handed out."""

    def __init__(self, run: Run) -> None:
        plan, estimate = run.plan, run.combination.estimate
        if plan.curves is None or plan.clock is None:
            raise InputError("This fit has no curves. Name the terms that change with time: --curves '1 + age'.")
        self.run, self.curves, self.clock, self.splines = run, plan.curves, plan.clock, plan.curves.splines
        among_shared = np.cumsum(plan.parameters.mask) - 1
        self.places = {name: among_shared[places] for name, places in plan.parameters.curves.items()}
        self.estimates = {name: estimate.part(places) for name, places in self.places.items()}
        self.whole_axis = self.splines.at(self.splines.subdivided(_TIMES_AN_INTERVAL)).dense

    @cached_property
    def _maxima(self) -> dict[str, Maximum]:
        return {name: Maximum(curve.covariance, self.whole_axis) for name, curve in self.estimates.items()}

    @cached_property
    def _flattenings(self) -> dict[str, Flattening]:
        """Without the small-sample correction, the bands make no allowance for the link."""
        combination = self.run.combination
        sums = [cell.flattening_sums for cell in combination.cells] if combination.small_sample else []
        return flattenings(sums, combination.estimate.covariance, self.places, self.splines, self.run.plan.parameters)

    @cached_property
    def _smooth(self) -> Array:
        combination = self.run.combination
        theta, covariance = combination.estimate.theta, combination.estimate.covariance
        if np.isnan(theta).any():
            return theta * np.nan
        a = self.run.plan.parameters.to_working.T @ sum(cell.A for cell in combination.cells)
        return smoothing.smoothed(theta, covariance, (a + a.T) / 2, list(self.places.values()), self.splines)

    def table(self, times: Any, level: float, exponentiate: bool) -> pd.DataFrame:
        ticks = np.array(self.curves.times) if times is None else self._ticks(times)
        return self.at(ticks, level, exponentiate).assign(time=lambda table: self._as_in_the_data(table.time))

    def at(self, ticks: Array, level: float, exponentiate: bool) -> pd.DataFrame:
        basis = self.splines.at(ticks).dense
        table = pd.concat([self._rows(name, ticks, basis, level) for name in self.places], ignore_index=True)
        if exponentiate:
            with np.errstate(over="ignore"):
                table[_ON_THE_SCALE] = np.exp(table[_ON_THE_SCALE])
            table["std_error"] *= table.estimate
        return table

    def _rows(self, name: str, ticks: Array, basis: Array, level: float) -> pd.DataFrame:
        found = Pointwise.of(self.estimates[name], basis)
        interval, tail = found.reach((1 - level) / 2), self._maxima[name].pointwise_tail(level)
        band = np.maximum(unstraightened(found.reach(tail), self._flattenings[name].f(basis, basis)), interval)
        return pd.DataFrame(
            {
                "name": name,
                "time": ticks,
                "estimate": found.estimate,
                "std_error": found.error,
                "ci_low": found.estimate - interval,
                "ci_high": found.estimate + interval,
                "band_low": found.estimate - band,
                "band_high": found.estimate + band,
                "smooth": np.clip(
                    basis @ self._smooth[self.places[name]], found.estimate - band, found.estimate + band
                ),
            }
        )

    @cached_property
    def tests(self) -> pd.DataFrame:
        axis = self.whole_axis
        rows = [
            (name, hypothesis, *bands.is_zero(curve, contrast, self._flattenings[name].f(axis, contrast)))
            for name, curve in self.estimates.items()
            for hypothesis, contrast in (("zero", axis), ("constant", axis - axis.mean(axis=0)))
        ]
        return pd.DataFrame(rows, columns=["name", "test", "statistic", "p_value"]).set_index(["name", "test"])

    def spans(self, level: float) -> Iterator[tuple[str, str, str]]:
        """For each curve, words for the times at which its band lies above zero, and below."""
        ticks = np.array(self.curves.times)
        for name, rows in self.at(ticks, level, exponentiate=False).groupby("name", sort=False):
            sides = rows.band_low.to_numpy() > 0, rows.band_high.to_numpy() < 0
            above, below = (
                "all" if side.all() else self.curves.words(side, ticks, ticks, self.clock) for side in sides
            )
            yield name, above, below

    def _ticks(self, times: Any) -> Array:
        values = pd.Series(times if pd.api.types.is_list_like(times) else [times])
        try:
            ticks = self._parsed(values)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"times= must be written as {self.clock.name} is: {first_line(error)}.") from None
        if not len(ticks) or not np.isfinite(ticks).all():
            raise InputError(f"times= must hold one or more values of {self.clock.name}, and no missing one.")
        self.curves.check_covers(ticks.min(), ticks.max(), self.clock)
        return ticks

    def _parsed(self, values: pd.Series) -> Array:
        is_number = pd.api.types.is_numeric_dtype(values)
        if self.clock.levels:
            return np.array([self.clock.levels.index(str(value)) for value in values], dtype=float)
        if self.clock.dated:
            if is_number:
                raise ValueError("it holds dates")
            moments = pd.to_datetime(values, utc=True, format="ISO8601")
            return ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(microseconds=1)).to_numpy()
        if self.curves.as_clock and not is_number:
            return text.seconds(pa.array(values.astype(str), pa.string()), "times=")
        return values.to_numpy(dtype=float)

    def _as_in_the_data(self, ticks: pd.Series) -> pd.Series:
        if self.clock.levels:
            return ticks.map(self.clock.show)
        if self.clock.dated:
            return pd.to_datetime(ticks.round().astype("int64"), unit="us")
        return ticks.astype("int64") if (ticks % 1 == 0).all() else ticks

"""The clock: how the time column's values are counted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY, Frame, Labels, Values, label
from ddimm_spark.responses.layout import ELAPSED, POSITION
from ddimm_spark.responses.text import times_of_day

_SMALL = 2**16  # an origin and a step below this cannot make 32-bit times overflow
_AN_HOUR = 3600e6  # clocks change by this, so elapsed times stay on a grid whose step is no longer
_NEARLY = 0.02  # the share by which a lag may be rounded
_UNITS = ((86_400e6, "day"), (3600e6, "hour"), (60e6, "minute"), (1e6, "second"), (1, "microsecond"))


def ticks(values: Values) -> Array:
    """Time as a number: dates in microseconds, an ordered category by rank."""
    if isinstance(values, Labels):
        return values.codes
    return values.view(np.int64) if values.dtype.kind == "M" else values


@dataclass(frozen=True)
class Clock:
    """How times are counted in steps: the greatest common one for whole numbers and dates, otherwise one unit."""

    variable: str
    dated: bool
    origin: float
    step: float
    on_grid: bool
    levels: list[str] = field(default_factory=list)  # of an ordered category
    as_clock: bool = False  # times of day, which count in seconds
    zone: str | None = None  # whose local time the dates are; None for UTC, or where they have no zone
    visits: list[float] = field(default_factory=list)  # the study's times in ticks, where the model needs to know them

    @property
    def name(self) -> str:
        return "position" if self.variable == POSITION else self.variable

    def steps(self, frame: Frame) -> Array:
        """Each response's time in steps from the origin: whole numbers on a grid, and otherwise real ones."""
        time = ticks(frame[self.variable])
        if not self.on_grid:
            as_they_are = self.origin == 0 and self.step == 1
            return np.asarray(time, dtype=float) if as_they_are else (time - self.origin) / self.step
        small = time.dtype.kind == "i" and time.itemsize <= 4 and 0 <= self.origin < _SMALL and self.step < _SMALL
        since = time.astype(np.int32 if small else np.int64, copy=False) - int(self.origin)
        return since if self.step == 1 else since // int(self.step)

    def for_cells(self, frame: Frame) -> dict[str, Array]:
        """Give the times that cells keep. Lags are of the time that has elapsed, whatever the local clocks do."""
        if ELAPSED not in frame:
            return {"time": self.steps(frame)}
        since = ticks(frame[ELAPSED]) - int(self.origin)
        is_whole = self.on_grid and self.step <= _AN_HOUR and not (since % int(self.step)).any()
        return {"time": since // int(self.step) if is_whole else since / self.step, "local_time": self.steps(frame)}

    def show(self, tick: float) -> Any:
        if self.levels:
            return self.levels[int(tick)]
        if self.dated:
            return label(np.datetime64(int(tick), "us"))
        if self.as_clock:
            return times_of_day(np.array([tick])).item()
        return label(tick) if self.on_grid else label(float(f"{tick:.10g}"))

    @property
    def step_in_units(self) -> float:
        """The length of a step in the time column's units, or for dates in days."""
        return self.step / MICROSECONDS_A_DAY if self.dated else self.step

    @property
    def has_no_unit(self) -> bool:
        """Whether a step means nothing to people, as where it is the greatest common divisor of timestamps."""
        return self.as_clock or (self.dated and self.step < MICROSECONDS_A_DAY)

    @property
    def step_words(self) -> str:
        return self.lag_words(1)

    def lag_words(self, steps: float) -> str:
        if not (self.dated or self.as_clock):
            return f"{steps * self.step:g} in {self.name}"
        lag = round(steps * self.step * self._microseconds)
        size, unit = next((size, unit) for size, unit in _UNITS if lag % size == 0)
        return f"1 {unit}" if lag == size else f"{lag // size:g} {unit}s"

    def rounded(self, steps: float) -> float:
        """A lag as people would say it: half an hour, and not 1,801 seconds."""
        if not (self.dated or self.as_clock):
            return float(f"{steps * self.step:.3g}") / self.step
        lag = steps * self.step * self._microseconds
        size = next(size for size, _ in _UNITS if abs(lag - round(lag / size) * size) <= _NEARLY * lag or size == 1)
        return steps * round(lag / size) * size / lag

    @property
    def _microseconds(self) -> float:
        """The number of microseconds in a tick."""
        return 1.0 if self.dated else 1e6

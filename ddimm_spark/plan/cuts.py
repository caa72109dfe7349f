"""The clock, the blocks and the groups: which cell each response falls in."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import InputError
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, label
from ddimm_spark.responses.hashing import buckets
from ddimm_spark.responses.layout import POSITION


def ticks(values: Values) -> Array:
    """Time as a number: dates in microseconds, an ordered category by rank."""
    if isinstance(values, Labels):
        return values.codes
    return values.view(np.int64) if values.dtype.kind == "M" else values


@dataclass(frozen=True)
class Clock:
    """Lags are counted in steps: the greatest common one for whole numbers and dates, otherwise one unit."""

    variable: str
    dated: bool
    origin: float
    step: float
    on_grid: bool
    levels: list[str] = field(default_factory=list)  # of an ordered category

    @property
    def name(self) -> str:
        return "position" if self.variable == POSITION else self.variable

    def steps(self, frame: Frame) -> Array:
        time = ticks(frame[self.variable])
        if not self.on_grid:
            return (
                np.asarray(time, dtype=float)
                if (self.origin, self.step) == (0, 1)
                else (time - self.origin) / self.step
            )
        small = time.dtype.kind == "i" and time.itemsize <= 4 and 0 <= self.origin < 2**16 and self.step < 2**16
        since = time.astype(np.int32 if small else np.int64, copy=False) - int(self.origin)
        return since if self.step == 1 else since // int(self.step)

    def show(self, tick: float) -> Any:
        if self.levels:
            return self.levels[int(tick)]
        if self.dated:
            return label(np.datetime64(int(tick), "us"))
        return label(tick) if self.on_grid else label(float(f"{tick:.10g}"))

    @property
    def step_in_units(self) -> float:
        """In the time column's units, or in days."""
        return self.step / 86_400e6 if self.dated else self.step

    @property
    def step_words(self) -> str:
        if not self.dated:
            return f"{self.step:g} in {self.name}"
        size, unit = next((s, u) for s, u in _UNITS if self.step % s == 0 or s == 1)
        return f"{self.step // size:g} {unit}{'s' * (self.step != size)}"


_UNITS = ((86_400e6, "day"), (3600e6, "hour"), (60e6, "minute"), (1e6, "second"), (1, "microsecond"))


@dataclass(frozen=True)
class Blocks:
    """By the values of a column, or by ranges of time; with neither there is one block."""

    column: str | None = None
    values: list[Any] = field(default_factory=list)
    ranges: list[list[float]] = field(default_factory=list)  # the first and last tick of each

    def __len__(self) -> int:
        return max(len(self.values), len(self.ranges), 1)

    def labels(self, clock: Clock | None) -> list[str]:
        if self.column is not None or clock is None or not self.ranges:
            return [str(value) for value in self.values] or ["all"]
        ends = [(clock.show(first), clock.show(last)) for first, last in self.ranges]
        return [f"{first}" if first == last else f"{first} to {last}" for first, last in ends]

    def variable(self, clock: Clock | None) -> str | None:
        """The variable that decides a response's block."""
        return self.column or (clock.variable if clock is not None and len(self) > 1 else None)

    def of_ticks(self, time: Array) -> Array:
        edges = [first for first, _ in self.ranges[1:]]
        time = time.astype(float) if time.dtype == np.float32 else time
        if len(edges) > 24:
            return np.searchsorted(edges, time, side="right").astype(np.int16)
        codes = np.zeros(len(time), dtype=np.int8)
        for edge in edges:
            codes += (time >= edge).view(np.int8)
        return codes

    def codes(self, frame: Frame, clock: Clock | None, n: int) -> Array:
        """Each response's block; -1 for a value that the plan has not seen."""
        variable = self.variable(clock)
        if variable is None:
            return np.zeros(n, dtype=np.int8)
        return self.of_ticks(ticks(frame[variable])) if self.column is None else places(frame[variable], self.values)


@dataclass(frozen=True)
class Groups:
    labels: list[Any]
    column: str | None = None
    by_file: bool = False
    seed: int = 0

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, frame: Frame, subjects: Labels, file: str) -> Array:
        if self.column is not None:
            return places(frame[self.column], self.labels)
        if self.by_file:
            return np.full(len(subjects), self.labels.index(file) if file in self.labels else -1, dtype=np.int32)
        if len(self) == 1:
            return np.zeros(len(subjects), dtype=np.int8)
        return buckets(subjects.values, len(self), self.seed).take(subjects.codes)


def places(values: Values, known: list[Any]) -> Array:
    """Each value's place in the list, or -1."""
    found, index = factorise(values), {str(value): at for at, value in enumerate(known)}
    return found.spread(np.array([index.get(str(label(value)), -1) for value in found.values], dtype=np.int32), -1)


def equal_ranges(times: Array, count: int, variable: str) -> list[list[float]]:
    """Consecutive ranges with equal numbers of the distinct times."""
    if count > len(times):
        raise InputError(f"--blocks {count} is more than the {len(times)} distinct values of {variable}. Use fewer.")
    return [[part[0].item(), part[-1].item()] for part in np.array_split(times, count)]


def continued(old: list[list[float]], times: Array, step: float, count: int | None, variable: str) -> list[list[float]]:
    """An earlier run's ranges, and further ones of about their width for times beyond them."""
    first, last = old[0][0], old[-1][1]
    before, within, after = np.split(times, [np.searchsorted(times, first), np.searchsorted(times, last, side="right")])
    if count is not None and not len(within):
        return equal_ranges(times, count, variable)
    if count not in (None, len(old)):
        raise InputError(
            f"--blocks {count} differs from the {len(old)} blocks of the run that --like names. Leave it out."
        )
    width = (last - first + step) / len(old) or 1

    def further(part: Array) -> list[list[float]]:
        """Nothing for a small overshoot, which joins the end block."""
        blocks = round((part[-1] - part[0] + step) / width) if len(part) else 0
        blocks = min(max(blocks, int(not len(within))), len(part))
        return equal_ranges(part, blocks, variable) if blocks else []

    reached = np.unique(Blocks(ranges=old).of_ticks(within))
    early, kept, late = further(before), [list(old[at]) for at in reached], further(after)
    if len(before) and not early:
        kept[0][0] = before[0].item()
    if len(after) and not late:
        kept[-1][1] = after[-1].item()
    return early + kept + late

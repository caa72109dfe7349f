"""Which coefficients are curves, on which splines, and how their times are written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, spans
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.splines import Splines
from ddimm_spark.errors import InputError, listing
from ddimm_spark.plan.clock import Clock
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY

_OVERSHOOT = 0.5  # of an end interval, by which other data may pass the end of a curve
_DAYS_A_WEEK, _DAYS_A_LEAP_YEAR = 7, 366
_PARTS_OF_AN_AXIS = 10_000  # to which a real time is rounded in words
_MOST_LISTED_TIMES, _EVENLY_LISTED_TIMES = 2000, 501
_ROUNDING = 1e-9  # times that differ by less than this share of the axis, or of a step, are the same
_SPACINGS_A_GAP, _LEAST_GAP = 3, 1 / 24  # the latter of the axis


def folded(times: Array, start: float, period: float) -> Array:
    """The distinct times of the cycle, in order."""
    phases = np.rint((times - start) % period / period / _ROUNDING) % round(1 / _ROUNDING)
    _, distinct = np.unique(phases, return_index=True)
    return np.sort(start + (times[distinct] - start) % period)


class SplinePlaces(NamedTuple):
    """Where the parameters stand. They follow the formula's columns, with a curve's splines side by side."""

    varies: Array  # marks the columns that are curves
    n_splines: int

    @property
    def widths(self) -> Array:
        return np.where(self.varies, self.n_splines, 1)

    @property
    def size(self) -> int:
        return int(self.widths.sum())

    @property
    def firsts(self) -> Array:
        """Each column's first parameter."""
        return np.cumsum(self.widths) - self.widths

    @property
    def curves(self) -> Array:
        """The parameters' places, with a row for each curve and a column for each spline."""
        return self.firsts[self.varies][:, None] + np.arange(self.n_splines)


@dataclass(frozen=True)
class Curves:
    """A fit's curves. Their times are in ticks: the time column's units, or microseconds for dates."""

    varies: list[bool]  # for each column of the mean
    edges: list[float]
    period: float | None
    start: float  # of the axis, which with a period is one cycle long
    times: list[float]  # at which there are data, and the curves are listed by default

    @property
    def splines(self) -> Splines:
        return Splines(np.array(self.edges), self.period)

    @property
    def layout(self) -> SplinePlaces:
        return SplinePlaces(np.array(self.varies), self.splines.count)

    @property
    def end(self) -> float:
        return self.start + self.period if self.period else self.edges[-1]

    def in_steps(self, clock: Clock) -> Splines:
        return Splines((np.array(self.edges) - clock.origin) / clock.step, self.period and self.period / clock.step)

    def on_axis(self, ticks: Array) -> Array:
        return self.start + (ticks - self.start) % self.period if self.period else ticks

    def with_data_at(self, ticks: Array) -> Curves:
        """Record the times that have data. If they are very many, those of an even grid next to them serve."""
        ticks = np.asarray(ticks, dtype=float)
        times = folded(ticks, self.start, self.period) if self.period else np.unique(ticks)
        if len(times) > _MOST_LISTED_TIMES:
            grid, step = np.linspace(self.start, self.end, _EVENLY_LISTED_TIMES, retstep=True)
            places = (times - self.start) / step
            either_side = np.concatenate([np.floor(places + _ROUNDING), np.ceil(places - _ROUNDING)])
            times = grid[np.unique(either_side.clip(0, len(grid) - 1).astype(int))]
        return replace(self, times=times.tolist())

    @cached_property
    def gaps(self) -> Array:
        """Rows of the times before and after each stretch that has no data.

        A stretch counts if it is long beside the axis, the usual spacing and the spacing next to it. So visits that
        grow steadily rarer leave no gap.
        """
        times = np.array(self.times)
        length = self.end - self.start
        before, after = (times[-1] - length, times[0] + length) if self.period else (self.start, self.end)
        ends = np.concatenate([[before], times, [after]])
        spacings = np.diff(ends)
        inner = np.pad(np.diff(times), 2, constant_values=np.inf)
        usual = np.maximum(np.minimum(inner[:-2], inner[2:]), np.median(spacings))
        is_gap = spacings > np.maximum(_SPACINGS_A_GAP * usual, _LEAST_GAP * length)
        ends[[0, -1]] = -np.inf, np.inf
        return np.column_stack([ends[:-1], ends[1:]])[is_gap]

    def has_data(self, ticks: Array) -> Array:
        times, (before, after) = np.clip(self.on_axis(ticks), self.start, self.end)[:, None], self.gaps.T
        rounding = (self.end - self.start) * _ROUNDING
        return ~((before + rounding < times) & (times < after - rounding)).any(axis=1)

    def check_covers(self, first: float, last: float, clock: Clock) -> None:
        low = self.edges[0] - _OVERSHOOT * (self.edges[1] - self.edges[0])
        high = self.edges[-1] + _OVERSHOOT * (self.edges[-1] - self.edges[-2])
        if not self.period and (first < low or last > high):
            raise InputError(
                f"{clock.name} reaches {self.show(first if first < low else last, clock)}, but the curves run from "
                f"{self.show(self.start, clock)} to {self.show(self.end, clock)}. Leave those times out, or fit "
                "all the data together; for a cycle, give --period."
            )

    def show(self, tick: float, clock: Clock) -> str:
        """A time as the data have it. Within a cycle of dates, only what the cycle tells apart."""
        if clock.on_grid:
            tick = clock.origin + round((tick - clock.origin) / clock.step) * clock.step
        if clock.as_clock:
            seconds = round(tick)
            hours_and_minutes = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
            return hours_and_minutes if self.end - self.start > 3600 else f"{hours_and_minutes}:{seconds % 60:02}"
        if clock.dated:
            moment = np.datetime64(round(tick), "us").item() + timedelta(milliseconds=500)
            return moment.strftime(self.date_format(clock))
        if clock.on_grid:
            return str(clock.show(tick))
        return str(clock.show(round(tick, -int(np.floor(np.log10((self.end - self.start) / _PARTS_OF_AN_AXIS))))))

    def date_format(self, clock: Clock) -> str:
        days = (self.end - self.start) / MICROSECONDS_A_DAY
        whole_days = clock.step % MICROSECONDS_A_DAY == 0 or days > _DAYS_A_LEAP_YEAR / 4
        of_day = "" if whole_days else "%H:%M" if days > 1 / 24 else "%H:%M:%S"
        day = "%Y-%m-%d"
        if self.period and days <= 1:
            day = ""
        elif self.period and days == _DAYS_A_WEEK:
            day = "%a"
        elif self.period and round(days) in (_DAYS_A_LEAP_YEAR - 1, _DAYS_A_LEAP_YEAR):
            day = "%b %d"
        return f"{day} {of_day}".strip()

    def words(self, marked: Array, begins: Array, ends: Array, clock: Clock) -> str:
        """Name the marked ones among consecutive pieces of the axis. A stretch may run round a cycle's end."""
        stretches = spans(marked, circular=bool(self.period))
        times = np.array(self.times)
        begins = np.where(self.has_data(begins), begins, times[np.searchsorted(times, begins) % len(times)])
        ends = np.where(self.has_data(ends), ends, times[np.searchsorted(times, ends) - 1])
        in_words = []
        for first, last in stretches:
            shown = dict.fromkeys([self.show(begins[first], clock), self.show(ends[last], clock)])
            in_words.append(" to ".join(shown) + ("" if first <= last else " of the next cycle"))
        name = "" if clock.dated or clock.as_clock else f"{clock.name} "
        return name + listing(in_words, 8) if in_words else ""

    def parameters(self, plain: Parameters, clock: Clock) -> Parameters:
        """Spread the `plain` parameters over the splines. A working column mixes curves spline by spline."""
        n_others = len(plain.mask) - len(self.varies)  # after the mean's
        layout = SplinePlaces(np.append(self.varies, np.zeros(n_others, dtype=bool)), self.splines.count)
        column = np.repeat(np.arange(len(layout.varies)), layout.widths)
        spline = np.arange(layout.size) - layout.firsts[column]
        is_curve = layout.varies[column]
        names = np.array(list(plain.is_shared))
        suffixes = np.where(is_curve, [f"[spline {j + 1}]" for j in spline], "")
        in_mean = zip(np.repeat(plain.terms, self.layout.widths), suffixes, strict=False)
        return replace(
            plain,
            is_shared=dict(
                zip(np.char.add(names[column], suffixes).tolist(), plain.mask[column].tolist(), strict=True)
            ),
            basis=plain.basis[np.ix_(column, column)] * (~is_curve | (spline[:, None] == spline)),
            terms=[f"{term}:{suffix}".rstrip(":") for term, suffix in in_mean],
            curves=dict(zip(names[layout.varies].tolist(), layout.curves, strict=True)),
            spline_times=[self.show(tick, clock) for tick in self.on_axis(self.splines.centres)],
            time=clock.name,
        )

"""The plots of curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddimm_spark.arrays import Array
from ddimm_spark.views.figures import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    INK,
    ORANGE,
    as_ratios,
    legend_below,
    panels,
    short,
    styled,
)

_MOST_TICKS, _MOST_DATES = 5, 9
_CLOCK_STEPS = np.array([1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400])  # seconds
_LONG_LABEL = 7  # characters, beyond which labels are slanted


class TimeAxis(NamedTuple):
    """An axis of time. Dates are in microseconds, times of day in seconds, and ordered levels by their rank."""

    name: str
    kind: Literal["number", "date", "clock", "level"]
    show: Callable[[float], str]


class Panel(NamedTuple):
    table: pd.DataFrame  # as `Result.curves` gives it, for one curve
    scale: str
    has_null: bool  # an effect has a value that means none


@styled
def curves(
    shown: Sequence[Panel], axis: TimeAxis, level: float, exponentiated: bool, smooth: bool, own_axes: Any = None
) -> Figure:
    figure, axes = panels(len(shown), columns=2 if len(shown) in (2, 4) else 3, height=2.9, ax=own_axes)
    for ax, (rows, scale, has_null) in zip(axes, shown, strict=True):
        _band(ax, rows, BLUE, label=f"{100 * level:g}% band")
        ax.fill_between(rows.time, rows.ci_low, rows.ci_high, alpha=0.3, label="pointwise", color=BLUE, linewidth=0)
        ax.plot(rows.time, rows.estimate, color=INK, linewidth=1.3, label="estimate")
        if smooth:
            ax.plot(rows.time, rows.smooth, color=ORANGE, linewidth=1.3, label="smoothed")
        ax.set(title=short(rows.name.iloc[0], 30 if len(shown) > 2 else 50), ylabel=short(scale, 40))
        if has_null:
            ax.axhline(1 if exponentiated else 0, color=GREY, linewidth=0.8, zorder=0)
        if exponentiated:
            as_ratios(ax.yaxis)
        _label_times(ax, axis, rows.time)
    legend_below(figure, axes[0], is_own=own_axes is None)
    return figure


@styled
def means(tables: Sequence[pd.DataFrame], outcome: str, axis: TimeAxis, level: float, own_axes: Any = None) -> Figure:
    """Draw mean curves with their bands. Lines differ in their dashes too, for print in grey."""
    figure, (ax,) = panels(1, columns=1, height=3.4, ax=own_axes)
    for rows, colour, dashes in zip(tables, cycle(COLOURS), cycle(DASHES)):
        _band(ax, rows, colour, label=None)
        ax.plot(
            rows.time, rows.estimate, color=colour, linestyle=dashes, linewidth=1.5, label=short(rows.name.iloc[0], 40)
        )
    ax.set(title=f"Adjusted means, with {100 * level:g}% bands for whole curves", ylabel=short(outcome, 45))
    _label_times(ax, axis, tables[0].time)
    legend_below(figure, ax, is_own=own_axes is None)
    return figure


def _band(ax: Axes, rows: pd.DataFrame, colour: str, label: str | None) -> None:
    """Draw a band. A time with a gap on both sides has no area to fill, so it gets a bar."""
    ax.fill_between(rows.time, rows.band_low, rows.band_high, alpha=0.15, label=label, color=colour, linewidth=0)
    known = rows.estimate.notna()
    alone = rows[known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)]
    if len(alone):
        ax.vlines(alone.time, alone.band_low, alone.band_high, color=colour, alpha=0.4, linewidth=3, clip_on=False)
        ax.plot(alone.time, alone.estimate, "o", color=colour, markersize=3, clip_on=False)


def _label_times(ax: Axes, axis: TimeAxis, times: pd.Series) -> None:
    ax.set(xlabel=axis.name, xlim=(times.iloc[0], times.iloc[-1]))
    if axis.kind == "number":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS, steps=[1, 2, 3, 4, 5, 6, 10]))
        return
    first, last = ax.get_xlim()
    places = _round_times(first, last, axis.kind)
    places = places[(first <= places) & (places <= last)]
    if len(ax.figure.axes) > 2 and len(places) > _MOST_TICKS:  # the panels are narrow
        places = places[::2]
    labels = [short(axis.show(place), 20) for place in places]
    ax.set_xticks(places, labels)
    if max(map(len, labels), default=0) > _LONG_LABEL:
        ax.set_xticks(places, labels, rotation=30, ha="right", rotation_mode="anchor")


def _round_times(first: float, last: float, kind: str) -> Array:
    if kind == "level":
        return np.asarray(ticker.MaxNLocator(_MOST_TICKS, integer=True).tick_values(first, last))
    if kind == "clock":
        step = _CLOCK_STEPS[np.searchsorted(_CLOCK_STEPS[:-1], (last - first) / _MOST_TICKS)]
        return np.arange(first // step, last // step + 1) * step
    ends = (pd.Timestamp(round(end), unit="us", tz="UTC").to_pydatetime() for end in (first, last))
    days = dates.AutoDateLocator(tz="UTC", minticks=3, maxticks=_MOST_DATES).tick_values(*ends)
    return np.array([round(moment.timestamp()) * 1e6 for moment in dates.num2date(days, tz="UTC")])

"""The plot of coefficient curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddimm_spark.arrays import Array
from ddimm_spark.views.figures import BLUE, GREY, INK, ORANGE, STYLE, legend_below, panels, short

_MOST_TICKS, _MOST_DATES = 5, 9
_CLOCK_STEPS = np.array([1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400])  # seconds
_LONG_LABEL = 7  # characters, beyond which labels are slanted
_WIDE_RATIOS = 5  # from the least to the greatest, beyond which a logarithmic axis has ticks of its own kind


class TimeAxis(NamedTuple):
    """Dates are in microseconds, times of day in seconds, and an ordered category's levels by their rank."""

    name: str
    kind: Literal["number", "date", "clock", "level"]
    show: Callable[[float], str]


@mpl.rc_context(STYLE)
def curves(by_name: Mapping[str, pd.DataFrame], axis: TimeAxis, level: float, exponentiated: bool) -> Figure:
    """A panel for each table, whose columns are those of `Result.curves`."""
    figure, axes = panels(len(by_name), columns=2 if len(by_name) in (2, 4) else 3, height=2.9)
    for ax, (name, rows) in zip(axes, by_name.items(), strict=True):
        shaded: Any = {"color": BLUE, "linewidth": 0}
        ax.fill_between(rows.time, rows.band_low, rows.band_high, alpha=0.15, label=f"{100 * level:g}% band", **shaded)
        ax.fill_between(rows.time, rows.ci_low, rows.ci_high, alpha=0.3, label="pointwise", **shaded)
        ax.plot(rows.time, rows.estimate, color=INK, linewidth=0.9, label="estimate")
        ax.plot(rows.time, rows.smooth, color=ORANGE, linewidth=1.6, label="smoothed")
        title = short(name, 30 if len(by_name) > 2 else 50)
        ax.set(title=title, xlabel=short(axis.name), xlim=(rows.time.iloc[0], rows.time.iloc[-1]))
        if exponentiated:
            _as_ratios(ax, rows)
        if name != "Intercept":
            ax.axhline(1 if exponentiated else 0, color=GREY, linewidth=0.8, zorder=0)
        _label_times(ax, axis)
    legend_below(figure, axes[0])
    return figure


def _as_ratios(ax: Axes, rows: pd.DataFrame) -> None:
    ax.set_yscale("log")
    wide = rows.band_high.max() > _WIDE_RATIOS * rows.band_low.min()
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.MaxNLocator(_MOST_TICKS))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _label_times(ax: Axes, axis: TimeAxis) -> None:
    if axis.kind == "number":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICKS, steps=[1, 2, 3, 4, 5, 6, 10]))
        return
    first, last = ax.get_xlim()
    places = _round_times(first, last, axis.kind)
    places = places[(first <= places) & (places <= last)]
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

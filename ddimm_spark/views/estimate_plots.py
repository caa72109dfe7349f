"""The plots of estimates with their intervals: along a time or a dose, or as a forest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ddimm_spark.arrays import Array
from ddimm_spark.views.figures import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    INK,
    ORANGE,
    as_ratios,
    label_blocks,
    legend_below,
    panels,
    short,
    styled,
)

_MARKERS = "os^Dv"
_POINTS_APART = 4  # the bars of neighbouring lines
_MOST_TICKS = 13


class Picture(NamedTuple):
    table: pd.DataFrame  # as `Estimates.table` gives it; along a variable, it also has `x` and the name of a `line`
    words: str  # for the estimates
    level: float
    null: float | None  # the value that means no effect
    is_logarithmic: bool
    across: str | None = None  # the words for x, or None for a forest plot
    is_continuous: bool = False
    references: Sequence[Any] = ()  # the values of x at which the estimate is the null by definition
    order: Sequence[Any] = ()  # of the values of x, where a category has one

    @property
    def height(self) -> float:
        """The height of the picture's panel, in inches."""
        return 3.2 if self.across is not None else 0.9 + min(0.25 * len(self.table), 9)


@styled
def figure(pictures: Sequence[Picture], ax: Axes | None = None) -> Figure:
    """Draw each picture in a panel, since each variable has its own units."""
    heights = [picture.height for picture in pictures]
    whole, axes = panels(len(pictures), 1, sum(heights) / len(heights), ax, height_ratios=heights)
    for panel, picture in zip(axes, pictures, strict=True):
        if picture.across is None:
            _forest(panel, picture)
        else:
            _lines(panel, picture)
        if panel.get_legend_handles_labels()[0]:
            legend_below(whole, panel, is_own=ax is None and len(axes) == 1)
    return whole


def _forest(ax: Axes, picture: Picture) -> None:
    table = picture.table
    ax.hlines(range(len(table)), table.ci_low, table.ci_high, color=BLUE, linewidth=1.3)
    ax.plot(table.estimate, range(len(table)), "o", color=BLUE, markersize=4.5)
    if picture.null is not None:
        ax.axvline(picture.null, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(table)), [short(str(name), 48) for name in table.index])
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"{short(picture.words, 50)}, with {100 * picture.level:g}% intervals")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if picture.is_logarithmic:
        as_ratios(ax.xaxis)


def _lines(ax: Axes, picture: Picture) -> None:
    """Draw estimates along a variable. Lines differ in their dashes and markers too, for print in grey."""
    table, null = picture.table, picture.null
    shown = [*picture.references, *table.x]
    values = _in_order(list(dict.fromkeys([*(one for one in picture.order if one in shown), *shown])))
    places = dict(zip(values, _places(values), strict=True))
    names = list(dict.fromkeys(table.line))
    at_references = pd.DataFrame({"x": picture.references, "estimate": null, "ci_low": null, "ci_high": null})
    for at, (name, colour, dashes, marker) in enumerate(zip(names, cycle(COLOURS), cycle(DASHES), cycle(_MARKERS))):
        rows = pd.concat([table[table.line == name], *([at_references] if picture.references else [])])
        rows = rows.assign(x=[places[value] for value in rows.x]).sort_values("x")
        style: Any = {"color": colour, "linestyle": dashes, "linewidth": 1.5, "label": short(name, 60)}
        if picture.is_continuous:
            ax.fill_between(rows.x, rows.ci_low, rows.ci_high, color=colour, alpha=0.16, linewidth=0)
            ax.plot(rows.x, rows.estimate, **style)
            continue
        (line,) = ax.plot(rows.x, rows.estimate, marker=marker, markersize=4.5, **style)
        bars = ax.vlines(rows.x, rows.ci_low, rows.ci_high, color=colour, linewidth=1.1)
        inches = _POINTS_APART * (at - (len(names) - 1) / 2) / 72
        for artist in (line, bars):
            artist.set_transform(ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans))
    if null is not None:
        ax.axhline(null, color=GREY, linewidth=0.8, zorder=0)
    if picture.references:
        marks = [places[value] for value in picture.references]
        ax.plot(
            marks, np.full(len(marks), null), "o", color=INK, markerfacecolor="white", markersize=6, label="reference"
        )
    ax.set(xlabel=short(str(picture.across), 60), ylabel=short(picture.words, 48))
    ax.set_title(f"With {100 * picture.level:g}% intervals", fontsize=9, color=INK)
    _label_values(ax, values, places, picture.is_continuous)
    if picture.is_logarithmic:
        as_ratios(ax.yaxis)


def _in_order(values: list[Any]) -> list[Any]:
    """Put words that differ only in a number in its order, so that week 2 comes before week 10."""
    parts = [re.fullmatch(r"(\D*)(\d+)(\D*)", str(value)) for value in values]
    if not all(parts) or len({part.group(1, 3) for part in parts if part}) > 1:
        return values
    return sorted(values, key=lambda value: int(re.sub(r"\D", "", str(value))))


def _places(values: list[Any]) -> Array:
    """Place values on an axis: numbers and dates where they belong, and words one after another."""
    if not any(isinstance(value, (str, bool)) for value in values):
        return np.array(values, dtype=float)
    dates = pd.to_datetime(pd.Series(map(str, values)), format="ISO8601", errors="coerce")
    are_dates = dates.notna().all() and all("-" in str(value) for value in values)
    return dates.to_numpy() if are_dates else np.arange(len(values))


def _label_values(ax: Axes, values: list[Any], places: dict[Any, Any], is_continuous: bool) -> None:
    first = places[values[0]]
    are_whole = all(isinstance(value, int) for value in values)
    if isinstance(first, np.datetime64):
        ax.tick_params("x", labelrotation=30)
    elif not isinstance(first, float):
        label_blocks(ax.xaxis, list(map(str, values)), most=_MOST_TICKS)
    elif not is_continuous and len(values) <= _MOST_TICKS:
        ax.set_xticks(list(places.values()), list(map(str, values)))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=are_whole))


@styled
def balance(table: pd.DataFrame, limit: float, arms: Sequence[str], ax: Axes | None = None) -> Figure:
    """Draw a table of `Result.balance`. The columns that differed most come first."""
    table = table.loc[table.unweighted.abs().sort_values(ascending=False).index]
    whole, (panel,) = panels(1, 1, 1.1 + min(0.22 * len(table), 12), ax)
    rows = range(len(table))
    panel.axvspan(-limit, limit, color=GREY, alpha=0.18, linewidth=0)
    panel.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    panel.plot(table.unweighted, rows, "o", color=ORANGE, markerfacecolor="white", markersize=5, label="unweighted")
    panel.plot(table.weighted, rows, "o", color=BLUE, markersize=5, label="weighted")
    panel.set_yticks(rows, [short(str(name), 40) for name in table.index])
    panel.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"standardised difference, {short(arms[1])} less {short(arms[0])}")
    legend_below(whole, panel, is_own=ax is None)
    return whole

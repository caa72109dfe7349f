"""The plots. Each is a function from tables to a figure, which a `plot_` method of `Result` calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddimm_spark.arrays import Array
from ddimm_spark.views.figures import BLUE, GREY, INK, ORANGE, label_blocks, legend_below, panels, short, styled

_MANY_POINTS = 40  # in a panel, beyond which they are drawn small
_MOST_INTERVALS = 400
_MOST_PRINTED_CORRELATIONS = 10  # along a side
_MOST_PARAMETER_PANELS = 6


@styled
def forest(
    by_block: Mapping[str, pd.DataFrame],
    combined: pd.DataFrame,
    rule: str,
    average: pd.Series | None,
    level: float,
    scale: str,
    own_axes: Any = None,
    unit: str = "block",
) -> Figure:
    """Draw a panel for each coefficient in `by_block`, whose tables have a row for each block or other `unit`."""
    blocks = list(next(iter(by_block.values())).index)
    count = len(by_block)
    height = 1.3 + min(0.22 * len(blocks), 3 + 0.04 * len(blocks), 8)
    figure, axes = panels(count, columns=4 if count in (4, 7, 8) else 3, height=height, ax=own_axes, sharey=True)
    for ax, (name, rows) in zip(axes, by_block.items(), strict=True):
        whole = combined.loc[name]
        ax.axvspan(whole.ci_low, whole.ci_high, color=BLUE, alpha=0.18, linewidth=0)
        ax.axvline(whole.estimate, color=BLUE, label=rule)
        if average is not None:
            ax.axvline(average[name], color=ORANGE, linestyle="--", label="average")
        _intervals(ax, rows, label=f"{unit}, with {100 * level:g}% interval")
        ax.set(title=short(name, 26 if count > 2 else 50), ylim=(len(blocks) - 0.4, -0.6))
        ax.xaxis.set_major_locator(MaxNLocator(4))
        label_blocks(ax.yaxis, blocks, most=34)
        ax.set_xlabel("coefficient" if name == "Intercept" else short(scale, 30))
    axes[0].set_ylabel(unit)
    legend_below(figure, axes[0], is_own=own_axes is None)
    return figure


def _intervals(ax: Axes, rows: pd.DataFrame, label: str) -> None:
    size, width = (2, 0.6) if len(rows) > _MANY_POINTS else (4, 1.1)
    reach = rows.ci_high - rows.estimate
    ax.errorbar(
        rows.estimate, range(len(rows)), xerr=reach, label=label, fmt="o", color=INK, markersize=size, elinewidth=width
    )
    if rows.estimate.isna().all():
        ax.text(0.5, 0.5, "none alone\nidentifies it", transform=ax.transAxes, ha="center", backgroundcolor="white")


@styled
def block_correlation(variance: Array, blocks: Sequence[str], name: str, own_axes: Any = None) -> Figure:
    """Draw the correlation between blocks, from the `variance` of their scores for one coefficient."""
    spread = np.sqrt(np.diag(variance))
    spread[spread == 0] = np.nan
    correlation = variance / np.outer(spread, spread)
    figure, (ax,) = panels(1, columns=1, height=4.6 if len(blocks) > 6 else 3.2, ax=own_axes)
    figure.colorbar(ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"), shrink=0.8)
    if len(blocks) <= _MOST_PRINTED_CORRELATIONS:
        for (i, j), value in np.ndenumerate(correlation):
            shown = "" if np.isnan(value) else f"{value:.2f}"
            colour = "white" if abs(value) > 0.6 else INK
            ax.text(j, i, shown, ha="center", va="center", fontsize=8, color=colour)
    ax.set_title(f"Correlation of the scores for {short(name, 24)}")
    ax.set(xlabel="block", ylabel="block")
    label_blocks(ax.xaxis, blocks, most=14)
    label_blocks(ax.yaxis, blocks, most=20)
    return figure


@styled
def cell_params(table: pd.DataFrame, blocks: Sequence[str], own_axes: Any = None) -> Figure:
    """Draw a panel for each parameter, with a block's groups side by side. A matrix's entries share one panel."""
    table = table.drop_duplicates(["block", "name", "estimate"])  # after further passes, a block's groups share them
    table = table.assign(panel=table.name.str.replace(r"^(rho|covariance)\[\d+,\d+\]$", r"\1", regex=True))
    if len(blocks) == 1 and table.panel.duplicated().any():  # a single point says nothing
        table = table[table.panel.duplicated(keep=False)]
    names = table.panel.unique()[-_MOST_PARAMETER_PANELS:]
    place = {block: at for at, block in enumerate(blocks)}
    figure, axes = panels(len(names), columns=3 if len(names) % 3 == 0 else 2, height=2.8, ax=own_axes)
    for ax, name in zip(axes, names, strict=True):
        rows = table[table.panel == name]
        within = rows.groupby("block").cumcount() - (rows.groupby("block").name.transform("size") - 1) / 2
        x = rows.block.map(place) + 0.3 * within / max(within.max(), 1.5)
        reach = 1.96 * rows.std_error if len(rows) <= _MOST_INTERVALS else None
        size = 2 if len(rows) > _MANY_POINTS else 4
        ax.errorbar(x, rows.estimate, reach, fmt="o", color=BLUE, ecolor=GREY, elinewidth=0.8, markersize=size)
        ax.set(title=short(name), xlabel="block", ylabel="estimate", xlim=(-0.6, len(place) - 0.4))
        label_blocks(ax.xaxis, blocks, most=10)
    return figure


@styled
def residuals(tables: Mapping[str, pd.DataFrame], time: str, step: str, dated: bool, own_axes: Any = None) -> Figure:
    """Draw a panel for each table of `Result.residual_summary`. `time` and `step` are words for the axes."""
    figure, axes = panels(len(tables), columns=3 if len(tables) == 3 else 2, height=2.8, ax=own_axes)
    across = {"block": "block", "time": short(time), "fitted": "fitted value"}
    for ax, (kind, table) in zip(axes, tables.items(), strict=True):
        ax.axhline(0, color=GREY, linewidth=0.8)
        if kind == "lag":
            ax.vlines(table.lag, 0, table.correlation, color=BLUE)
            ax.plot(table.lag, table.correlation, "o", color=BLUE, markersize=3)
            ax.set(
                title="Autocorrelation within " + ("blocks" if "block" in tables else "subjects"),
                xlabel=f"lag, in steps of {short(step)}",
            )
            ax.set_ylabel("correlation")
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            continue
        x = np.arange(len(table)) if kind == "block" else table[kind]
        if kind == "time" and dated:
            x = pd.to_datetime(x, format="ISO8601")
            ax.tick_params("x", labelrotation=30)
        ax.plot(x, table["sd"], ".", color=ORANGE, markersize=4, label="standard deviation")
        ax.plot(
            x, table["mean"], "o-" if kind == "fitted" else "o", color=BLUE, markersize=3, linewidth=1, label="mean"
        )
        ax.set(title=f"By {across[kind]}", xlabel=across[kind], ylabel="Pearson residual")
        if kind == "block":
            label_blocks(ax.xaxis, list(table.block), most=10)
    legend_below(figure, axes[0], is_own=own_axes is None)
    return figure

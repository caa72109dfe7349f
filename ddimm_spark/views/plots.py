"""The plots, as matplotlib figures that belong to no window. Names are always drawn as plain text."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.gmm.comparisons.partitions import stacked_of

if TYPE_CHECKING:
    from ddimm_spark.results.result import Result

MOST_PANELS = 12
INK, BLUE, ORANGE, GREY = "#30343b", "#0b6fb8", "#d9730d", "#9aa1ab"
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with warnings.catch_warnings(), mpl.rc_context(STYLE):
            warnings.filterwarnings("ignore", "Glyph")
            self.savefig(picture, format="png", dpi=150)
        return picture.getvalue()


def _panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(9 if columns > 1 else 6, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _short(text: str, most: int = 30) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _label_blocks(axis: Any, labels: Sequence[str], most: int) -> None:
    places = range(0, len(labels), math.ceil(len(labels) / most))
    shown = [_short(labels[at], 24) for at in places]
    crowded = axis.axis_name == "x" and sum(map(len, shown)) > 36
    axis.set_ticks(
        places, shown, fontsize=8, **({"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {})
    )


def _known(name: str, result: Result) -> int:
    if name not in result._names:
        raise InputError(f"There is no coefficient {name!r}. {suggestion(name, result._names)}")
    return result._names.index(name)


@mpl.rc_context(STYLE)
def forest(result: Result, names: Sequence[str] | None) -> Figure:
    names = list(names or result._names[:MOST_PANELS])
    blocks, own, combined = result.blocks, result.block_estimates().table(), result.table()
    figure, axes = _panels(
        len(names),
        4 if len(names) in (4, 7, 8) else 3,
        1.3 + min(0.22 * len(blocks), 3 + 0.04 * len(blocks), 8),
        sharey=True,
    )
    for ax, name in zip(axes, names, strict=True):
        rows, whole = own.iloc[_known(name, result) :: len(combined)], combined.loc[name]
        ax.axvspan(whole.ci_low, whole.ci_high, color=BLUE, alpha=0.18, linewidth=0)
        ax.axvline(
            whole.estimate, color=BLUE, label="average" if result._run.combination.rule == "average" else "efficient"
        )
        if result.average is not None and result._run.combination.rule != "average":
            ax.axvline(result.average.params[name], color=ORANGE, linestyle="--", label="average")
        thin = len(blocks) > 40
        style: dict[str, Any] = {
            "fmt": "o",
            "color": INK,
            "markersize": 2 if thin else 4,
            "elinewidth": 0.6 if thin else 1.1,
        }
        ax.errorbar(
            rows.estimate,
            range(len(blocks)),
            xerr=rows.ci_high - rows.estimate,
            label=f"block, with {100 * result._level:g}% interval",
            **style,
        )
        if rows.estimate.isna().all():
            ax.text(
                0.5, 0.5, "no single block\nidentifies it", transform=ax.transAxes, ha="center", backgroundcolor="white"
            )
        ax.set(title=_short(name, 26 if len(names) > 2 else 50), ylim=(len(blocks) - 0.4, -0.6))
        ax.xaxis.set_major_locator(MaxNLocator(4))
        _label_blocks(ax.yaxis, blocks, 34)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


@mpl.rc_context(STYLE)
def block_correlation(result: Result, name: str | None) -> Figure:
    name, p = name or result._names[0], len(result._names)
    at = _known(name, result)
    variance = stacked_of(result._run.combination).moments.V[at::p, at::p]
    spread = np.sqrt(np.diag(variance))
    spread[spread == 0] = np.nan
    correlation = variance / np.outer(spread, spread)
    figure, (ax,) = _panels(1, 1, 4.6 if len(spread) > 6 else 3.2)
    figure.colorbar(ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"), shrink=0.8)
    for (i, j), value in np.ndenumerate(correlation) if len(spread) <= 10 else ():
        ax.text(
            j,
            i,
            "" if np.isnan(value) else f"{value:.2f}",
            ha="center",
            va="center",
            fontsize=8,
            color="white" if abs(value) > 0.6 else INK,
        )
    ax.set_title(f"Correlation of the scores for {_short(name, 24)}")
    _label_blocks(ax.xaxis, result.blocks, 14)
    _label_blocks(ax.yaxis, result.blocks, 20)
    return figure


@mpl.rc_context(STYLE)
def cell_params(result: Result) -> Figure:
    table = result.cell_params().dropna(subset="estimate")
    if table.empty:
        raise InputError("This model's cells have no parameters of their own to plot.")
    # An unstructured matrix has many entries: they share a panel.
    table = table.assign(panel=table.name.str.replace(r"^(rho|covariance)\[\d+,\d+\]$", r"\1", regex=True))
    panels, place = table.panel.unique()[-6:], {block: at for at, block in enumerate(result.blocks)}
    figure, axes = _panels(len(panels), 3 if len(panels) % 3 == 0 else 2, 2.8)
    for ax, panel in zip(axes, panels, strict=True):
        rows = table[table.panel == panel]
        within = rows.groupby("block").cumcount() - (rows.groupby("block").name.transform("size") - 1) / 2
        x = rows.block.map(place) + 0.3 * within / max(within.max(), 1.5)
        errors = 1.96 * rows.std_error if len(rows) <= 400 else None
        ax.errorbar(
            x,
            rows.estimate,
            errors,
            fmt="o",
            color=BLUE,
            ecolor=GREY,
            elinewidth=0.8,
            markersize=2 if len(rows) > 40 else 4,
        )
        ax.set(title=_short(panel), xlim=(-0.6, len(place) - 0.4))
        _label_blocks(ax.xaxis, result.blocks, 10)
    return figure


@mpl.rc_context(STYLE)
def residuals(result: Result, tables: dict[str, pd.DataFrame]) -> Figure:
    figure, axes = _panels(len(tables), 2, 2.8)
    clock = result._run.plan.clock
    for ax, (kind, table) in zip(axes, tables.items(), strict=True):
        ax.axhline(0, color=GREY, linewidth=0.8)
        if kind == "lag":
            ax.vlines(table.lag, 0, table.correlation, color=BLUE)
            ax.plot(table.lag, table.correlation, "o", color=BLUE, markersize=3)
            ax.set(
                title="Autocorrelation within blocks",
                xlabel=f"lag, in steps of {_short(clock.step_words if clock else '')}",
            )
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            continue
        x = np.arange(len(table)) if kind == "block" else table[kind]
        if kind == "time" and clock is not None and clock.dated:
            x = pd.to_datetime(x, format="ISO8601")
            ax.tick_params("x", labelrotation=30)
        ax.plot(x, table["sd"], ".", color=ORANGE, markersize=4, label="standard deviation")
        ax.plot(x, table["mean"], "o" if kind == "block" else "o-", color=BLUE, markersize=3, linewidth=1, label="mean")
        ax.set_title(
            {"block": "By block", "time": f"By {_short(clock.name if clock else '')}", "fitted": "By fitted value"}[
                kind
            ]
        )
        if kind == "block":
            _label_blocks(ax.xaxis, list(table.block), 10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure

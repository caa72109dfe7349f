"""A picture of one coefficient's map: slices of a volume, and otherwise the locations in order."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddimm_spark.arrays import Array
from ddimm_spark.maps.scans import Space
from ddimm_spark.views.figures import BLUE, GREY, INK, legend_below, panels, short, styled

_MOST_NAMED = 120  # locations, beyond which they are drawn as points along their own order
_VIEWS = ("sagittal", "coronal", "axial")


def _surviving(rows: pd.DataFrame, alpha: float) -> tuple[Array, str]:
    """By the strictest correction that the coefficient has."""
    key, words = ("p_fwe", "family-wise") if rows.p_fwe.notna().any() else ("p_fdr", "false discovery")
    return (rows[key] <= alpha).to_numpy(), f"{words} p ≤ {alpha:.4g}"


@styled
def slices(rows: pd.DataFrame, space: Space, alpha: float) -> Figure:
    """Three, through the voxel with the largest |t|. The voxels' axes are turned to the nearest of the world's."""
    marked, words = _surviving(rows, alpha)
    turned = [
        space.geometry.upright(space.inside, values) for values in ((rows.estimate / rows.std_error).to_numpy(), marked)
    ]
    (t, affine), survives = turned[0], np.nan_to_num(turned[1][0])
    size = np.nan_to_num(np.abs(t))
    peak, most = np.unravel_index(size.argmax(), t.shape), max(size.max(), 1)
    centres = [affine[k, 3] + affine[k, k] * np.arange(-1, n + 1) for k, n in enumerate(t.shape)]
    figure, axes = panels(3, columns=3, height=3.3)
    for cut, ax in enumerate(axes):
        across, up = (k for k in range(3) if k != cut)
        plane = np.pad(t.take(peak[cut], cut), 1, constant_values=np.nan).T
        mesh = ax.pcolormesh(centres[across], centres[up], plane, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True)
        if (inside := np.pad(survives.take(peak[cut], cut), 1).T).any():
            ax.contour(centres[across], centres[up], inside, [0.5], colors=INK, linewidths=0.9)
        title = f"{_VIEWS[cut]}, {'xyz'[cut]} = {centres[cut][peak[cut] + 1]:.4g} mm"
        ax.set(
            title=title, xlabel=f"{'xyz'[across]}, mm", ylabel=f"{'xyz'[up]}, mm", aspect="equal", facecolor="#e8ebee"
        )
    figure.colorbar(mesh, ax=axes, shrink=0.7, label=f"t for {short(rows.name.iloc[0])}")
    figure.supxlabel(f"Outlined: {words}" if marked.any() else f"Nowhere is the {words}", fontsize=9)
    return figure


@styled
def ordered(rows: pd.DataFrame, alpha: float) -> Figure:
    """Regions in the order of their estimates, with intervals. Very many locations keep their own order."""
    is_named = len(rows) <= _MOST_NAMED
    rows = rows.dropna(subset="estimate").sort_values("estimate") if is_named else rows
    figure, (ax,) = panels(1, columns=1, height=1.2 + 0.14 * len(rows) if is_named else 3)
    (marked, words), name = _surviving(rows, alpha), short(rows.name.iloc[0], 40) if len(rows) else ""
    for chosen, colour, label in ((~marked, GREY, "the others"), (marked, BLUE, words)):
        (_intervals if is_named else _points)(ax, rows, chosen, colour, label)
    if is_named:
        ax.set_yticks(range(len(rows)), [short(str(location), 36) for location in rows.location], fontsize=7)
        ax.set(
            xlabel=f"coefficient of {name}, with {100 * (1 - alpha):.4g}% interval",
            ylabel="location",
            ylim=(-1, len(rows)),
        )
        ax.axvline(0, color=INK, linewidth=0.8, zorder=0)
    else:
        ax.set(xlabel="location, in order", ylabel=f"t for {name}")
    legend_below(figure, ax)
    return figure


def _intervals(ax: Axes, rows: pd.DataFrame, chosen: Array, colour: str, label: str) -> None:
    some = rows[chosen]
    ax.errorbar(
        some.estimate,
        np.flatnonzero(chosen),
        xerr=some.ci_high - some.estimate,
        fmt="o",
        color=colour,
        label=label,
        markersize=3,
        elinewidth=0.9,
    )


def _points(ax: Axes, rows: pd.DataFrame, chosen: Array, colour: str, label: str) -> None:
    t = (rows.estimate / rows.std_error)[chosen]
    ax.plot(np.flatnonzero(chosen), t, ".", color=colour, markersize=2, label=label, rasterized=True)

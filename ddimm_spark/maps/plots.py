"""A picture of one estimate's or term's map. Those that need no anatomy are drawn here."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.maps.findings import CORRECTIONS, heights, strongest_first
from ddimm_spark.maps.images import nibabel
from ddimm_spark.maps.space import Space, Vertices
from ddimm_spark.views.figures import BLUE, GREY, INK, legend_below, panels, short, styled

_MOST_WITH_INTERVALS = 120  # numbered locations, beyond which only their t is drawn
_MOST_LABELS = 10
_VIEWS = ("sagittal", "coronal", "axial")
_AXES = ("x, mm: left to right", "y, mm: back to front", "z, mm")


class Shown(NamedTuple):
    rows: pd.DataFrame
    survives: Array
    by: str  # the column that decides it
    alpha: float

    @property
    def rule(self) -> str:
        return f"{CORRECTIONS.get(self.by, 'uncorrected')} p ≤ {self.alpha:.4g}"

    @property
    def is_joint(self) -> bool:
        return "statistic" in self.rows

    @property
    def measure(self) -> str:
        return f"{'Wald statistic' if self.is_joint else 't'} for {short(self.rows.name[0], 40)}"

    @property
    def colours(self) -> dict[str, Any]:
        """The colour scale, whose range is that of what survives, if anything does."""
        sizes = np.abs(heights(self.rows))[self.survives if self.survives.any() else slice(None)]
        most = max(np.nanmax(sizes, initial=0), 1)
        return {"cmap": "Reds" if self.is_joint else "RdBu_r", "vmin": 0 if self.is_joint else -most, "vmax": most}

    @property
    def peak(self) -> int:
        order = strongest_first(self.rows, self.alpha)
        return next(iter([*order[self.survives[order]][:1], *order[:1]]), 0)


@styled
def figure(shown: Shown, space: Space | None, background: Any, ax: Any) -> Figure:
    """Draw a map. Volumes get anatomy where nilearn is installed, and surfaces need it."""
    is_volume = space is not None and space.geometry.kind == "volume"
    if space is not None and is_volume and background is None and find_spec("nilearn") is None:
        return _slices(shown, space, ax)
    if space is not None and (is_volume or any(isinstance(patch, Vertices) for patch in space.patches)):
        anatomy = import_module("ddimm_spark.maps.anatomy")
        return (anatomy.slices if is_volume else anatomy.surfaces)(shown, space, background, ax)
    if isinstance(shown.rows.location[0], str) and not shown.is_joint:
        return _volcano(shown, ax)
    lacks_mesh = space is not None and sum(len(patch.places) for patch in space.patches) < len(space.inside)
    return _in_order(shown, "location; with --mesh a surface is drawn" if lacks_mesh else "location", ax)


def _slices(shown: Shown, space: Space, given: Any) -> Figure:
    """Draw three plain slices through the peak. The voxels' axes are turned to the nearest of the world's."""
    layers = (heights(shown.rows), shown.survives, np.arange(len(space.inside)) == shown.peak)
    images = [nibabel().as_closest_canonical(space.geometry.image(space.inside, one, "")) for one in layers]
    values, survives, is_peak = (np.asarray(image.dataobj) for image in images)
    peak = np.unravel_index(np.nanargmax(is_peak), values.shape)
    affine = images[0].affine
    centres = [affine[k, 3] + affine[k, k] * np.arange(-1, n + 1) for k, n in enumerate(values.shape)]
    drawn, axes = panels(3, columns=3, height=3.3, ax=given)
    for cut, ax in enumerate(axes):
        across, up = (k for k in range(3) if k != cut)
        plane = np.pad(values.take(peak[cut], cut), 1, constant_values=np.nan).T
        mesh = ax.pcolormesh(centres[across], centres[up], plane, rasterized=True, **shown.colours)
        if (inside := np.pad(np.nan_to_num(survives.take(peak[cut], cut)), 1).T).any():
            ax.contour(centres[across], centres[up], inside, [0.5], colors=INK, linewidths=0.9)
        title = f"{_VIEWS[cut]}, {'xyz'[cut]} = {centres[cut][peak[cut] + 1]:.4g} mm"
        ax.set(title=title, xlabel=_AXES[across], ylabel=_AXES[up], aspect="equal", facecolor="#e8ebee")
    drawn.colorbar(mesh, ax=axes, shrink=0.7, label=shown.measure)
    drawn.supxlabel(f"Outlined: {shown.rule}" if shown.survives.any() else f"No location has {shown.rule}", fontsize=9)
    return drawn


def _volcano(shown: Shown, given: Any) -> Figure:
    """Draw each location's estimate against its own p-value, and name the strongest of those that survive."""
    rows = shown.rows
    drawn, (ax,) = panels(1, columns=1, height=4.2, ax=given)
    evidence = -np.log10(np.maximum(rows.p_value, TINY))
    for chosen, colour, label in _classes(shown):
        ax.plot(
            rows.estimate[chosen], evidence[chosen], "o", color=colour, markersize=3.5, label=label, rasterized=True
        )
    ax.axvline(0, color=INK, linewidth=0.8, zorder=0)
    ax.set(xlabel=f"estimate of {short(rows.name[0], 40)}", ylabel="−log₁₀ of the uncorrected p-value")
    ax.margins(x=0.3, y=0.08)
    order = strongest_first(rows, shown.alpha)
    named = order[shown.survives[order]][:_MOST_LABELS]
    line = np.ptp(ax.get_ylim()) / 26
    for sign in (-1, 1):  # each name stands outside its point, and a line below the one before
        height = np.inf
        for at in sorted(named[(rows.estimate[named] >= 0) == (sign > 0)], key=lambda at: -evidence[at]):
            height = min(evidence[at], height - line)
            beside = (rows.estimate[at] + sign * np.ptp(ax.get_xlim()) / 30, height)
            style: dict[str, Any] = {"ha": "left" if sign > 0 else "right", "va": "center", "fontsize": 7.5}
            lead = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (sign < 0, 0.5)}
            ax.annotate(
                short(rows.location[at], 24), (rows.estimate[at], evidence[at]), beside, arrowprops=lead, **style
            )
    legend_below(drawn, ax, is_own=given is None)
    return drawn


def _classes(shown: Shown) -> list[tuple[Array, str, str]]:
    if not shown.survives.any():
        return [(~shown.survives, GREY, f"no location has {shown.rule}")]
    return [(~shown.survives, GREY, "the others"), (shown.survives, BLUE, shown.rule)]


def _in_order(shown: Shown, label_of_axis: str, given: Any) -> Figure:
    """Draw the locations along an axis: a few with their intervals, and many by their statistic."""
    rows = shown.rows
    drawn, (ax,) = panels(1, columns=1, height=3, ax=given)
    is_named = isinstance(rows.location[0], str)
    places = np.arange(len(rows)) if is_named else rows.location.to_numpy()
    has_intervals = len(rows) <= _MOST_WITH_INTERVALS and not shown.is_joint
    for chosen, colour, label in _classes(shown):
        if has_intervals:
            some = rows[chosen]
            style: dict[str, Any] = {"fmt": "o", "color": colour, "markersize": 3, "elinewidth": 0.9}
            ax.errorbar(places[chosen], some.estimate, some.ci_high - some.estimate, label=label, **style)
        else:
            ax.plot(
                places[chosen], heights(rows)[chosen], ".", color=colour, markersize=3, label=label, rasterized=True
            )
    interval = f"{short(rows.name[0], 40)}, with {100 * (1 - shown.alpha):.4g}% interval"
    ax.set(xlabel=label_of_axis, ylabel=interval if has_intervals else shown.measure)
    ax.axhline(0, color=INK, linewidth=0.8, zorder=0)
    if is_named:
        _name_the_strongest(ax, shown)
    legend_below(drawn, ax, is_own=given is None)
    return drawn


def _name_the_strongest(ax: Axes, shown: Shown) -> None:
    order = strongest_first(shown.rows, shown.alpha)
    named = np.sort(order[shown.survives[order]][:_MOST_LABELS])
    ax.set_xticks(named, [short(name, 24) for name in shown.rows.location[named]], rotation=90, fontsize=7.5)

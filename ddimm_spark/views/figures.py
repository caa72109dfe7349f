"""What the plots have in common: the style, the panels, and labels that stay plain text."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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

_CHARACTERS_ALONG_AN_AXIS = 36  # beyond which its labels are slanted


class Plot(Figure):
    """A figure that belongs to no window, and that a notebook shows."""

    def png(self) -> bytes:
        picture = io.BytesIO()
        with warnings.catch_warnings(), mpl.rc_context(STYLE):
            warnings.filterwarnings("ignore", "Glyph")
            self.savefig(picture, format="png", dpi=150)
        return picture.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`height` is a panel's, in inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(9 if columns > 1 else 6, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def short(text: str, most: int = 30) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def label_blocks(axis: Any, labels: Sequence[str], most: int) -> None:
    """Name at most this many of the blocks, evenly spread."""
    places = range(0, len(labels), math.ceil(len(labels) / most))
    shown, slant = [short(labels[at], 24) for at in places], {}
    if axis.axis_name == "x" and sum(map(len, shown)) > _CHARACTERS_ALONG_AN_AXIS:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, shown, fontsize=8, **slant)

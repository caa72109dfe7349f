"""What the plots have in common: the style, the panels, and labels that stay plain text."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ddimm_spark.errors import InputError
from ddimm_spark.views.numbers import printable

INK, BLUE, ORANGE, GREY = "#30343b", "#0b6fb8", "#d9730d", "#9aa1ab"
COLOURS = (BLUE, ORANGE, "#2a8c5a", "#a34d9c", INK, "#b3892a", "#56a8c9")
DASHES = ("-", "--", "-.", ":")
_STYLE: Any = {
    "svg.fonttype": "none",  # the browser draws the text, in whichever of its fonts has the letters
    "svg.hashsalt": "ddimm",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}

P = ParamSpec("P")

_CHARACTERS_ALONG_AN_AXIS = 36  # beyond which its labels are slanted
_CHARACTERS_AN_INCH, _CHARACTERS_OF_A_KEY, _INCHES_A_LINE = 13, 9, 0.19  # in a legend
_DRAWN_RATIOS = 1e-30, 1e30
_NARROW, _WIDE = 0.8, 2.5  # the decades of a logarithmic axis


class Plot(Figure):
    """A figure that belongs to no window, and that a notebook shows."""

    def as_file(self, kind: str) -> bytes:
        picture = io.BytesIO()
        with warnings.catch_warnings(), mpl.rc_context(_STYLE):
            warnings.filterwarnings("ignore", "Glyph")
            self.savefig(picture, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
        return picture.getvalue()

    def _repr_png_(self) -> bytes:
        return self.as_file("png")


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw with the project's style. A label with letters that the usual font lacks gets a font that has them."""

    @wraps(draw)
    def in_style(*arguments: P.args, **keywords: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            figure = draw(*arguments, **keywords)
        for label in figure.findobj(Text):
            if further := list(dict.fromkeys(filter(None, map(_font_for, label.get_text())))):
                label.set_fontfamily([*label.get_fontfamily(), *further])
        return figure

    return in_style


@cache
def _font_for(letter: str) -> str | None:
    """Find a font of the system's that has this letter. Give None if the usual font has it, or if no font does."""
    usual = font_manager.findfont(font_manager.FontProperties())
    if letter.isascii() or font_manager.get_font(usual).get_char_index(ord(letter)):
        return None
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        with suppress(OSError, RuntimeError):  # it may have been removed since the list was made
            if "Last Resort" not in font.name and font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


def panels(count: int, columns: int, height: float, ax: Any = None, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Make a figure of panels that are `height` inches tall, or take the user's `ax`, which has axes for each."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            raise InputError(f"This plot has {count} panel(s). Give ax= as many of matplotlib's axes.")
        return given[0].figure.figure, given
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(9 if columns > 1 else 6, height * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, ax: Axes, is_own: bool = True) -> None:
    """Put the legend below the figure, in as many columns as fit. In a user's figure it goes inside the axes."""
    handles, labels = ax.get_legend_handles_labels()
    if not is_own:
        ax.legend(handles, labels)
        return
    fitting = int(_CHARACTERS_AN_INCH * figure.get_figwidth() / (max(map(len, labels)) + _CHARACTERS_OF_A_KEY))
    columns = max(min(len(labels), fitting), 1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
    figure.set_figheight(figure.get_figheight() + _INCHES_A_LINE * (math.ceil(len(labels) / columns) - 1))


def as_ratios(axis: Any) -> None:
    """Make an axis logarithmic, with plain numbers on it however narrow or wide its range is."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = np.clip(axis.get_view_interval(), *_DRAWN_RATIOS)
    decades = np.log10(high / low)
    powers = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    if decades < _NARROW:
        ticks = np.array(ticker.MaxNLocator(5).tick_values(low, high))
    elif decades < _WIDE:
        ticks = np.outer(10.0**powers, [1, 2, 5]).ravel()
    else:
        ticks = 10.0 ** powers[powers % math.ceil(decades / 6) == 0]
    getattr(axis.axes, f"set_{axis.axis_name}lim")(low, high)
    axis.set_major_locator(ticker.FixedLocator(list(ticks[(low <= ticks) & (ticks <= high)])))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def short(text: str, most: int = 30) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def label_blocks(axis: Any, labels: Sequence[str], most: int) -> None:
    """Name at most this many of the blocks, evenly spread."""
    places = range(0, len(labels), math.ceil(len(labels) / most))
    shown = [short(labels[at], 24) for at in places]
    slant = {}
    if axis.axis_name == "x" and sum(map(len, shown)) > _CHARACTERS_ALONG_AN_AXIS:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, shown, fontsize=8, **slant)

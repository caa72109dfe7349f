"""A table as text, Markdown, LaTeX or HTML. A user's names stay text in each."""

from __future__ import annotations

import re

from tabulate import tabulate

from ddimm_spark.comparison.layout import Sheet
from ddimm_spark.views.report import rendered
from ddimm_spark.views.summary import Text

_INDENT = "\ue000"  # tabulate would strip spaces. No name holds this, since it is not printable.


def text(sheet: Sheet) -> Text:
    return Text(_tabulated(_rows(sheet), "simple").replace(_INDENT, " "))


def markdown(sheet: Sheet) -> Text:
    rows = [[re.sub(r"([\\`*_\[\]<>|&~$@:#])", r"\\\1", cell) for cell in row] for row in _rows(sheet)]
    return Text(_tabulated([[cell.replace(2 * _INDENT, "&emsp;") for cell in row] for row in rows], "pipe"))


def latex(sheet: Sheet) -> Text:
    """Write the table as LaTeX.

    More is escaped than tabulate does: a bracket or a star would join the line break before it, and a bar would print
    as a dash.
    """
    table = re.sub(r"(?m)^( *)([\[*])", r"\1{}\2", _tabulated(_rows(sheet), "latex_booktabs"))
    return Text(table.replace("|", r"\textbar{}").replace(2 * _INDENT, r"\quad ").replace("×", r"$\times$"))


class _Html(Text):
    """HTML that a notebook shows as a table."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        return self[self.index("<table") : self.rindex("</body>")]


def html(sheet: Sheet) -> Text:
    return _Html(rendered("table.html", sheet=sheet))


def _rows(sheet: Sheet) -> list[list[str]]:
    """These formats have one line of titles, so a model's name joins that of its first column."""
    heading = [""]
    for name, (first, *others) in sheet.models:
        heading += [": ".join(filter(None, [name, first])), *others]
    lines = [*sheet.estimates, *sheet.below]
    return [heading, *([2 * _INDENT * line.is_level + line.label, *line.cells] for line in lines)]


def _tabulated(rows: list[list[str]], style: str) -> str:
    aligned = ["left", *("right" for _ in rows[0][1:])]
    return tabulate(rows[1:], rows[0], tablefmt=style, colalign=aligned, disable_numparse=True)

"""Several fits in one table, as text, Markdown, LaTeX or CSV. A user's names stay text in each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from tabulate import tabulate

from ddimm_spark.views.numbers import figure
from ddimm_spark.views.summary import Rows

FORMATS = {"text": "simple", "markdown": "pipe", "latex": "latex_booktabs", "csv": None}  # with tabulate's names


class ModelColumn(NamedTuple):
    name: str
    table: pd.DataFrame  # as `Estimates.table` gives it
    curves: list[str]
    counts: dict[str, int]
    criteria: dict[str, float]
    effects: list[str]

    @property
    def words(self) -> dict[str, str]:
        return {"Fixed effects": ", ".join(self.effects)} if self.effects else {}

    def shown(self) -> tuple[dict[str, str], dict[str, str]]:
        """What stands in its coefficients' rows, and in those below them."""
        coefficients = dict.fromkeys(self.curves, "curve") | {
            str(name): f"{figure(row.estimate, row.std_error)} ({figure(row.std_error, row.std_error)})"
            for name, row in self.table.dropna(subset="estimate").iterrows()
        }
        below = self.words | {name: f"{count:,}" for name, count in self.counts.items()}
        return coefficients, below | {name: f"{value:,.1f}" for name, value in self.criteria.items()}


def rendered(columns: Sequence[ModelColumn], form: str) -> str:
    if form == "csv":
        return _csv(columns)
    heading, *rows = ([_printable(text) for text in row] for row in _rows(columns))
    if form == "markdown":
        heading, rows = list(map(_in_markdown, heading)), [[_in_markdown(text) for text in row] for row in rows]
    aligned = ["left", *("right" for _ in columns)]
    table = tabulate(rows, heading, tablefmt=FORMATS[form] or "", colalign=aligned, disable_numparse=True)
    return _safe_in_latex(table) if form == "latex" else table


def _rows(columns: Sequence[ModelColumn]) -> Rows:
    rows = [["", *(column.name for column in columns)]]
    for parts in zip(*(column.shown() for column in columns), strict=True):
        names = dict.fromkeys(name for part in parts for name in part)
        rows += [[name, *(part.get(name, "") for part in parts)] for name in names]
    return rows


def _csv(columns: Sequence[ModelColumn]) -> str:
    """Unrounded, with each fit's errors in a column of their own."""
    above, below = dict[str, pd.Series](), dict[str, pd.Series]()
    for column in columns:
        estimate, error = (_not_a_formula(f"{column.name} {part}") for part in ("estimate", "std_error"))
        above |= {estimate: column.table.estimate, error: column.table.std_error}
        words = {name: _not_a_formula(text) for name, text in column.words.items()}
        below[estimate] = pd.Series(words | column.counts | column.criteria, dtype=object)
    table = pd.concat([pd.concat(part, axis=1, sort=False) for part in (above, below)])
    return table.rename(index=_not_a_formula).to_csv(index_label="name", lineterminator="\n").rstrip("\n")


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$@:#])", r"\\\1", text)


def _safe_in_latex(table: str) -> str:
    """Beyond what tabulate escapes: a bracket or a star would join the line break before it, and a bar is a dash."""
    return re.sub(r"(?m)^( *)([\[*])", r"\1{}\2", table).replace("|", r"\textbar{}")


def _not_a_formula(text: str) -> str:
    """A spreadsheet would run text that begins so."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text

"""The summary in plain text, and the rows and words that the report shares with it."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass

import pandas as pd

from ddimm_spark.views.numbers import figure, p_value

Rows = list[list[str]]  # the heading first

_WIDTH = 100
_INDENT = 11  # of the facts, after their names
_MOST_PER_BLOCK_ROWS = 24
_FEW_DEGREES = 100  # of freedom. With more, an interval is as good as the normal one.


@dataclass(frozen=True)
class FitTest:
    name: str
    statistic: float
    df: int
    p_value: float
    verdict: str
    advice: str

    def __str__(self) -> str:
        shown = p_value(self.p_value)
        relation = f"< {shown[1:]}" if shown.startswith("<") else f"= {shown}"
        finding = f"{self.name}: Q = {self.statistic:,.1f} on {self.df:,} df, p {relation}: {self.verdict}."
        return f"{finding}\n{self.advice}" if self.advice else finding


@dataclass(frozen=True)
class Coefficients:
    """The tables of coefficients, as `Estimates.table` gives them. The first has the degrees of freedom too."""

    table: pd.DataFrame
    average: pd.DataFrame | None  # where it is to stand beside them
    level: float
    exponentiated: bool
    title: str = ""
    with_tests: bool = True

    def rows(self) -> Rows:
        tail = 50 * (1 - self.level)
        what = "exp(estimate)" if self.exponentiated else "estimate"
        rows = [[self.title, what, "std. error", f"{tail:.4g}%", f"{100 - tail:.4g}%", "p-value"]]
        for name, row in self.table.iterrows():
            figures = [figure(value, row.std_error) for value in (row.estimate, row.std_error, row.ci_low, row.ci_high)]
            rows.append([str(name), *figures, p_value(row.p_value)])
        if not self.with_tests:
            rows = [row[:-1] for row in rows]
        if (self.table.df < _FEW_DEGREES).any():
            degrees = ["df", *("" if math.isnan(df) else f"{df:,.0f}" for df in self.table.df)]
            rows = [[*row, df] for row, df in zip(rows, degrees, strict=True)]
        if self.average is None:
            return rows
        beside = [["average", "std. error"], *(_with_error(row) for row in self.average.itertuples())]
        return [row + more for row, more in zip(rows, beside, strict=True)]


@dataclass(frozen=True)
class CurveFindings:
    tests: pd.DataFrame  # as `Result.curve_tests` gives them
    spans: list[tuple[str, str, str]]  # each curve's name, and the times at which its band is above zero and below
    time: str
    level: float
    exponentiated: bool

    @property
    def null(self) -> str:
        return "one" if self.exponentiated else "zero"

    def rows(self) -> Rows:
        p = self.tests.p_value
        rows = [[name, p_value(p[name, "zero"]), p_value(p[name, "constant"])] for name, _, _ in self.spans]
        return [["Curve", f"p, is {self.null}", "p, is constant"], *rows]

    @property
    def heading(self) -> str:
        return f"Where the {100 * self.level:g}% band for the whole curve excludes {self.null}:"

    def sentences(self) -> list[str]:
        sentences = []
        for name, above, below in self.spans:
            sides = [
                f"{side} {self.null} " + ("throughout" if times == "all" else f"at {times}")
                for side, times in (("above", above), ("below", below))
                if times
            ]
            sentences.append(f"{name}: {'; '.join(sides) or 'nowhere'}.")
        return sentences


@dataclass(frozen=True)
class Overview:
    """What every view of a fit shows."""

    formula: str
    facts: list[tuple[str, str]]  # what was fitted, to what, and how
    coefficients: Coefficients
    curves: CurveFindings | None
    further: list[Coefficients]  # thresholds, means and effects
    per_block: pd.DataFrame
    level: float
    fit_test: FitTest | None
    compares_blocks: bool
    proportional_odds: FitTest | None
    warnings: list[str]

    def per_block_rows(self) -> Rows:
        table = self.per_block.set_axis([f"{row.block}: {row.name}" for row in self.per_block.itertuples()])
        return Coefficients(table, None, self.level, exponentiated=False, title="Per-block terms").rows()

    @property
    def fit_test_words(self) -> str:
        if not self.compares_blocks:
            return ""
        return str(self.fit_test or "Fit test: none, as this fit compares no blocks.")


def _with_error(row: pd.Series) -> list[str]:
    return [figure(row.estimate, row.std_error), figure(row.std_error, row.std_error)]


class Text(str):
    """Text that a notebook or a prompt shows as it is."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def text(overview: Overview) -> Text:
    """Write the summary: the facts, the coefficients, the fit test and the warnings."""
    sections = [facts_section(overview.facts)]
    if (curves := overview.curves) is not None:
        lines = [
            textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="    ") for line in curves.sentences()
        ]
        sections += [aligned(curves.rows()), "\n".join([curves.heading, *lines])]
    if len(overview.coefficients.table):
        sections.append(aligned(overview.coefficients.rows()))
    sections += [aligned(table.rows()) for table in overview.further]
    if len(overview.per_block) > _MOST_PER_BLOCK_ROWS:
        names = ", ".join(overview.per_block.name.unique())
        sections.append(f"Per-block terms: {names}. The JSON and the report have their values.")
    elif len(overview.per_block):
        sections.append(aligned(overview.per_block_rows()))
    sections += [str(overview.proportional_odds or ""), overview.fit_test_words]
    return as_text(sections, overview.warnings)


def facts_section(facts: list[tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(value, _WIDTH, initial_indent=name.ljust(_INDENT), subsequent_indent=" " * _INDENT)
        for name, value in facts
    )


def as_text(sections: list[str], warnings: list[str]) -> Text:
    """Join the sections and the warnings. Control characters in a user's names become `?`."""
    wrapped = [
        textwrap.fill(f"Warning: {one}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for one in warnings
    ]
    whole = "\n\n".join(filter(None, [*sections, *wrapped]))
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in whole))


def aligned(rows: Rows) -> str:
    """Align a table's first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))])
        for name, *cells in rows
    )

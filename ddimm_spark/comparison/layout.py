"""Setting the columns' figures in rows: under the estimates' names, or under their variables' labels and levels."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.comparison.columns import ModelColumn
from ddimm_spark.results.legends import Caption
from ddimm_spark.views.numbers import figure, in_a_paper, p_value, paper_decimals, printable

SHOWN = ("errors", "intervals", "p", "counts")
_MOST_DECIMALS, _LARGEST_PLAIN = 8, 1e12  # beyond which figures are written with exponents


class Line(NamedTuple):
    label: str
    cells: list[str]
    is_level: bool = False  # whether it is a level, indented under its term's line


class Sheet(NamedTuple):
    """A table's text and structure, before it is written in any format."""

    models: list[tuple[str, list[str]]]  # each one's name, and the titles of its columns
    estimates: list[Line]
    below: list[Line]

    @property
    def titles(self) -> list[str]:
        return [title for _, titles in self.models for title in titles]


def by_name(columns: Sequence[ModelColumn]) -> Sheet:
    """Lay out a row for each estimate's name, with the estimate and its standard error."""
    cells = [
        dict.fromkeys(column.curves, "curve")
        | {str(name): _with_error(row) for name, row in column.table.dropna(subset="estimate").iterrows()}
        for column in columns
    ]
    names = dict.fromkeys(name for own in cells for name in own)
    lines = [Line(printable(name), [own.get(name, "") for own in cells]) for name in names]
    models = [(printable(column.name), [""]) for column in columns]
    return Sheet(models, lines, _below(columns, models, Wording({})))


def by_label(columns: Sequence[ModelColumn], show: Collection[str], wording: Wording) -> Sheet:
    """Lay out a line for each term, and below it a line for each of its levels. An empty label leaves a term out."""
    models = [(wording.of(column.name), _titles(column, show, wording)) for column in columns]
    if {column.name for column in columns} == {"(1)"}:  # a single fit needs no number
        models = [("", titles) for _, titles in models]
    terms: dict[Any, dict[Any, tuple[Caption, dict[int, list[str]]]]] = {}
    for at, column in enumerate(columns):
        places = _decimals(column) if wording.decimals is None else wording.decimals
        for caption in filter(wording.term, present(column)):
            levels = terms.setdefault((tuple(sorted(caption.factors)), caption.where), {})
            _, by_model = levels.setdefault((caption.levels, caption.against), (caption, {}))
            by_model[at] = [*_counts(column, caption), *_cells(column, caption, show, places)]
    lines = []
    for (factors, _), levels in terms.items():
        rows = sorted(levels.values(), key=lambda row: bool(row[0].levels))
        if rows[0][0].levels:
            overall = {
                at: [""] * (len(models[at][1]) - 1) + [p_value(column.overall[factors])]
                for at, column in enumerate(columns)
                if factors in column.overall
            }
            lines.append(Line(wording.term(rows[0][0]), _spread(overall, models)))
        for caption, by_model in rows:
            words = wording.level(caption) if caption.levels else wording.term(caption)
            lines.append(Line(words, _spread(by_model, models), is_level=bool(caption.levels)))
    return Sheet(models, lines, _below(columns, models, wording))


def present(column: ModelColumn) -> list[Caption]:
    """The captions of its curves and its known estimates, and of their reference levels."""
    known = {*column.table.dropna(subset="estimate").index, *column.curves}
    captions = column.legend.captions
    terms = {(caption.factors, caption.where) for caption in captions if caption.name in known}
    return [one for one in captions if one.name in known or (one.name is None and (one.factors, one.where) in terms)]


@dataclass(frozen=True)
class Wording:
    """The words of a table. `labels` are keyed by a variable, "variable[level]", an estimate's name or any title."""

    labels: Mapping[str, str]
    decimals: int | None = None

    def of(self, title: str) -> str:
        return printable(self.labels.get(title, title))

    def term(self, caption: Caption) -> str:
        if caption.name and not caption.levels and caption.name in self.labels:
            return printable(self.labels[caption.name])
        if not all(map(self._factor, caption.factors)):
            return ""
        where = ", ".join(f"{self._factor(name)} = {self._value(name, value)}" for name, value in caption.where)
        return printable(" × ".join(map(self._factor, caption.factors)) + (f" ({where})" if where else ""))

    def level(self, caption: Caption) -> str:
        words, against = (" × ".join(starmap(self._value, part)) for part in (caption.levels, caption.against))
        words += f" (vs {against})" if against else ""
        return words and printable(self.labels.get(caption.name or "", words))

    def _factor(self, name: str) -> str:
        """Give a factor's label. Within a transform, each variable is replaced by its own label."""
        if name in self.labels or "(" not in name:
            return self.labels.get(name, name)
        words = r"""'[^']*'|"[^"]*"|[\w.]++(?![(=])"""
        return re.sub(words, lambda match: self.labels.get(match[0], match[0]), name)

    def _value(self, name: str, value: str) -> str:
        return self.labels.get(f"{name}[{value}]", value)


def _titles(column: ModelColumn, show: Collection[str], wording: Wording) -> list[str]:
    within = f" ({100 * column.level:g}% CI)" if "intervals" in show else " (SE)" if "errors" in show else ""
    titles = [*map(wording.of, counted_in(column)), wording.of(column.measure) + within]
    if "intervals" in show and "errors" in show:
        titles.append("SE")
    return [*titles, wording.of("p-value")] if "p" in show and column.legend.with_tests else titles


def counted_in(column: ModelColumn) -> list[str]:
    """Give the titles of its counts."""
    some = next(iter(column.counts.values()), None)
    return [] if some is None else ["Subjects"] if some.events is None else ["Subjects", "Events"]


def counts_of(column: ModelColumn, caption: Caption) -> list[float | None]:
    counts = column.counts.get(caption.levels[0]) if len(caption.factors) == len(caption.levels) == 1 else None
    return list(counts or (None, None))[: len(counted_in(column))]


def _counts(column: ModelColumn, caption: Caption) -> list[str]:
    return ["" if count is None else f"{count:,.0f}" for count in counts_of(column, caption)]


def _decimals(column: ModelColumn) -> int | None:
    """Choose one number for the column: two digits of a typical error, and one of the least. None for exponents."""
    rows = column.table[column.table.std_error > 0]
    wanted = [paper_decimals(row.estimate, row.std_error, column.of_ratios) for row in rows.itertuples()]
    places = max(max(wanted, default=0) - 1, math.ceil(np.median(wanted or [2])), 0)
    return places if places <= _MOST_DECIMALS and not (rows.estimate.abs() >= _LARGEST_PLAIN).any() else None


def _figure(value: float, error: float, is_ratio: bool, places: int | None) -> str:
    if places is None or not abs(value) < _LARGEST_PLAIN:
        return in_a_paper(value, error, is_ratio)
    return f"{value:z.{places}f}"


def _cells(column: ModelColumn, caption: Caption, show: Collection[str], places: int | None) -> list[str]:
    if caption.name is None:
        return [f"{int(column.of_ratios)} (reference)"]
    if caption.name in column.curves:
        return ["curve"]
    row = column.table.loc[caption.name]
    values = row.estimate, row.ci_low, row.ci_high
    estimate, low, high = (_figure(value, row.std_error, column.of_ratios, places) for value in values)
    error = _figure(row.std_error, row.std_error, False, places)
    if np.isnan(row.std_error):
        return [estimate]
    cells = [f"{estimate} ({low} to {high})"] if "intervals" in show else []
    if "errors" in show:
        cells.append(error if cells else f"{estimate} ({error})")
    cells = cells or [estimate]
    return [*cells, p_value(row.p_value)] if "p" in show and column.legend.with_tests else cells


def _with_error(row: Any) -> str:
    return f"{figure(row.estimate, row.std_error)} ({figure(row.std_error, row.std_error)})"


def _below(columns: Sequence[ModelColumn], models: Sequence[tuple[str, list[str]]], wording: Wording) -> list[Line]:
    lines = []
    for name in dict.fromkeys(name for column in columns for name in column.below):
        by_model = {at: [_fact(column.below[name])] for at, column in enumerate(columns) if name in column.below}
        lines.append(Line(wording.of(name), _spread(by_model, models)))
    return [line for line in lines if line.label]


def _fact(value: str | float) -> str:
    if isinstance(value, str):
        return printable(value)
    return f"{value:,.1f}" if isinstance(value, float) else f"{value:,}"


def _spread(by_model: Mapping[int, list[str]], models: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Put each model's cells in its first columns, and leave its other columns empty."""
    cells = []
    for at, (_, titles) in enumerate(models):
        own = by_model.get(at, [])
        cells += own + [""] * (len(titles) - len(own))
    return cells

"""Choosing the picture for a table of estimates. It is imported only when needed, as matplotlib is slow to load."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ddimm_spark.declare import several
from ddimm_spark.errors import InputError, check_known, suggestion
from ddimm_spark.formulas.design import Design, DesignColumn
from ddimm_spark.responses.frame import label
from ddimm_spark.results.legends import Legend
from ddimm_spark.views.estimate_plots import Picture, figure

__all__ = ["figure", "picture"]

_FEWEST_PERIODS = 3


def picture(
    table: pd.DataFrame, legend: Legend, term: str | None, levels: Sequence[Any] | None, level: float, of_ratios: bool
) -> Picture:
    null = float(of_ratios) if legend.with_tests else None
    plain = Picture(table, legend.axis, level, null, is_logarithmic=of_ratios and legend.with_tests)
    if legend.designs:
        return _of_coefficients(plain, legend, term, levels)
    if term is not None:
        raise InputError(f"{term!r} is no term here: these estimates are not coefficients. Choose with levels=.")
    if levels is not None:
        plain = plain._replace(table=_chosen(table, table.get("level", table.index), levels))
    return plain if legend.across is None else _along_a_variable(plain, legend, in_own_order=levels is None)


def _chosen(table: pd.DataFrame, values: Any, levels: Sequence[Any]) -> pd.DataFrame:
    """Keep the rows of these levels, in their order."""
    own = [str(label(value)) for value in values]
    wanted = [str(label(level)) for level in (levels if pd.api.types.is_list_like(levels) else several(levels))]
    check_known(wanted, list(dict.fromkeys(own)), "There is no level {name} to draw.")
    if not wanted:
        raise InputError("levels= is empty. Name some, or leave it out.")
    return table.iloc[[at for level in wanted for at, one in enumerate(own) if one == level]]


def _along_a_variable(plain: Picture, legend: Legend, in_own_order: bool) -> Picture:
    """Draw a line for each combination of the other variables. A dose's reference is a point on each."""
    assert legend.across is not None
    table = plain.table
    column, words, is_continuous, order = legend.across
    others = [name for name in legend.columns[0] if name not in ("variable", "reference", column)]
    names = []
    for row in table.to_dict("records"):
        parts = [f"{legend.labels.get(name, name)} = {row[name]}" for name in others if name != "level"]
        if "level" in others and row["level"] is not None:
            against = f" vs {row['reference']}" if "reference" in row else ""
            parts.insert(0, f"{legend.labels.get(row['variable'], row['variable'])}: {row['level']}{against}")
        names.append(", ".join(parts))
    references = [table.reference.iloc[0]] if column == "level" and "reference" in table else []
    lines = table.assign(x=table[column], line=names)
    order = order if in_own_order else ()
    return plain._replace(table=lines, across=words, is_continuous=is_continuous, references=references, order=order)


def _of_coefficients(plain: Picture, legend: Legend, text: str | None, levels: Sequence[Any] | None) -> Picture:
    design, table = legend.designs["mean"], plain.table
    columns = [column for column in design.columns if column.name in table.index]
    term = _event_study(design, columns, legend) if text is None else _term(design, columns, text)
    own = [column for column in columns if column.term == term]
    if (time := _category_of_numbers(design, own)) is not None:
        return _along_levels(plain, legend, own, time, levels)
    table = table.loc[[column.name for column in own]] if own else table
    if levels is not None:
        of_levels = {caption.name: caption.levels[0][1] for caption in legend.captions if caption.levels}
        table = _chosen(table, [of_levels.get(name, name) for name in table.index], levels)
    return plain._replace(table=table.drop("Intercept", errors="ignore") if len(table) > 1 else table)


def _term(design: Design, columns: list[DesignColumn], text: str) -> str:
    """Find the term that the user means. A variable alone will do where only one of these terms has it."""
    shown = list(dict.fromkeys(column.term for column in columns))
    with_it = {one.term for one in columns if any(text in design.factors[p.factor].variables for p in one.parts)}
    if (term := design.term_named(text)) in shown:
        return str(term)
    if len(with_it) != 1:
        raise InputError(f"There is no term {text!r}. {suggestion(text, shown)}")
    return with_it.pop()


def _event_study(design: Design, columns: list[DesignColumn], legend: Legend) -> str | None:
    """Under fixed effects, find the one term that has a coefficient for each period."""
    terms = dict.fromkeys(column.term for column in columns if "Fixed effects" in legend.facts)
    periodic = [t for t in terms if _category_of_numbers(design, [c for c in columns if c.term == t]) is not None]
    return periodic[0] if len(periodic) == 1 else None


def _category_of_numbers(design: Design, columns: list[DesignColumn]) -> int | None:
    """Find the factor of a term whose levels are numbers or dates, and each of whose columns marks one of them."""
    for part in columns[0].parts if columns else ():
        levels = design.factors[part.factor].levels or []
        marks = all(one.weights == [1.0] for column in columns for one in column.parts if one.factor == part.factor)
        if marks and len(levels) >= _FEWEST_PERIODS and all(str(level).lstrip("-")[:1].isdigit() for level in levels):
            return part.factor
    return None


def _along_levels(
    plain: Picture, legend: Legend, columns: list[DesignColumn], time: int, levels: Sequence[Any] | None
) -> Picture:
    """Draw a term over the levels of its time. Those that have no coefficient are the references."""
    design = legend.designs["mean"]
    factor = design.factors[time]
    periods = [label(level) for level in factor.levels or ()]
    places, names = [], []
    for column in columns:
        marked = {part.factor: part.levels[0] for part in column.parts if part.levels}
        places.append(marked.pop(time))
        names.append(
            ", ".join(f"{design.factors[at].name}: {(design.factors[at].levels or ())[k]}" for at, k in marked.items())
        )
    table = plain.table.loc[[column.name for column in columns]].assign(x=[periods[at] for at in places], line=names)
    references = [period for at, period in enumerate(periods) if at not in places]
    if levels is not None:
        periods = _chosen(pd.DataFrame({"x": periods}), periods, levels).x.tolist()
        table = table[table.x.isin(periods)]
        references = [period for period in references if period in periods]
    name = factor.variables[0] if len(factor.variables) == 1 else factor.name
    return plain._replace(table=table, across=legend.labels.get(name, name), references=references, order=periods)

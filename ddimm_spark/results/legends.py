"""What each estimate is of, in its variables and levels, so that no table has to parse a name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from ddimm_spark.formulas.design import Design, DesignColumn, Factor, FactorColumn
from ddimm_spark.formulas.expression import expression
from ddimm_spark.responses.frame import label
from ddimm_spark.runs.run import Run

Values = tuple[tuple[str, str], ...]  # each a variable and its value

_RATIOS = {
    ("binomial", "logit"): "Odds ratio",
    ("ordinal", "logit"): "Odds ratio",
    ("binomial", "log"): "Risk ratio",
    ("binomial", "cloglog"): "Hazard ratio",
    ("poisson", "log"): "Rate ratio",
    ("negative-binomial", "log"): "Rate ratio",
}


class Caption(NamedTuple):
    name: str | None  # of the estimate; None for a reference level, which has none
    factors: tuple[str, ...]  # the variables or transforms of its term
    levels: Values = ()
    where: Values = ()  # a margin's `at` and `by`


@dataclass(frozen=True)
class Legend:
    captions: Sequence[Caption]
    measure: str = "Estimate"
    exponentiated: str | None = "Ratio"  # the measure then; None where that would mean nothing
    with_tests: bool = True
    labels: Mapping[str, str] = field(default_factory=dict)  # of the variables, from the data's file
    facts: Mapping[str, str | int] = field(default_factory=dict)  # that stand below the estimates
    columns: Sequence[Mapping[str, Any]] = ()  # further ones for `Estimates.table`, with an item for each estimate

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Legend:
        return cls([Caption(name, (name,)) for name in names])


def facts_of(run: Run) -> dict[str, str | int]:
    effects = {"Fixed effects": ", ".join(run.fixed_effects)} if run.fixed_effects else {}
    return {**effects, "Subjects": run.combination.n_subjects, "Responses": run.n_observations}


def of_coefficients(run: Run) -> Legend:
    """With the curves too."""
    encoding, family = run.plan.encoding, run.options.model.outcome_family()
    captions = [
        caption
        for term, columns in groupby(encoding.mean.columns, attrgetter("term"))
        if term not in run.plan.parameters.effects
        for caption in _of_term(encoding.mean, list(columns))
    ]
    described, parameters = {caption.name for caption in captions}, run.plan.parameters
    captions += [Caption(name, (name,)) for at in parameters.listed if (name := parameters.names[at]) not in described]
    ratio = _RATIOS.get((family.name, family.link.name), "Ratio")
    return Legend(captions, exponentiated=ratio, labels=run.labels, facts=facts_of(run))


def of_thresholds(names: Sequence[str]) -> Legend:
    return Legend([Caption(name, ("Thresholds",), (("", name),)) for name in names])


def _of_term(design: Design, columns: list[DesignColumn]) -> Iterator[Caption]:
    """A category by itself has its reference too, in its place among the levels."""
    parts = [part for column in columns for part in column.parts]
    if not parts or any(part.levels is not None and part.weights != [1.0] for part in parts):  # as in a sum coding
        yield from (Caption(column.name, (column.name,)) for column in columns)
        return
    factor = design.factors[parts[0].factor]
    if factor.levels is not None and len(parts) == len(columns):
        names, variable = {tuple(c.parts[0].levels or ()): c.name for c in columns}, _variable(factor)
        for at, level in enumerate(factor.levels):
            if (at,) in names or len(names) == len(factor.levels) - 1:
                yield Caption(names.get((at,)), (variable,), ((variable, str(label(level))),))
        return
    of_several_columns = {part.factor for part in parts if part.field > 0}
    for column in columns:
        ordered = column.parts[::-1]  # as in its name
        shown = [part for part in ordered if part.levels is not None or part.factor in of_several_columns]
        factors = tuple(_variable(design.factors[part.factor]) for part in ordered)
        yield Caption(column.name, factors, tuple(_level(design.factors[part.factor], part) for part in shown))


def _variable(factor: Factor) -> str:
    """Without any C(...) around it."""
    return factor.variables[0] if expression(factor.code).is_variable else factor.name


def _level(factor: Factor, part: FactorColumn) -> tuple[str, str]:
    if factor.levels is None or part.levels is None:
        return factor.name, f"column {part.field + 1}"
    return _variable(factor), str(label(factor.levels[part.levels[0]]))

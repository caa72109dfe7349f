"""The figures of each thing that is compared."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, without_remedy
from ddimm_spark.options.fixed_effects import at_top_level
from ddimm_spark.results import criteria, margins
from ddimm_spark.results.estimates import Estimates, are_ratios, legend_of, level_of
from ddimm_spark.results.legends import UNNAMED, Caption, Legend
from ddimm_spark.results.result import Result, origin_of, run_of
from ddimm_spark.stages.predicting.counts import LevelCount

log = logging.getLogger("ddimm_spark")

KINDS = ("coefficients", "margins", "means")


class ModelColumn(NamedTuple):
    name: str
    table: pd.DataFrame  # as `Estimates.table` gives it
    legend: Legend
    measure: str
    of_ratios: bool
    level: float
    curves: list[str]
    below: dict[str, str | int | float]  # its facts, and any criteria
    fit: Result | None = None  # where these are its coefficients
    source: Estimates | None = None  # where these are all of its estimates
    overall: Mapping[tuple[str, ...], float] = {}  # the p-value of each term that has several estimates, by its factors
    counts: Mapping[tuple[str, str], LevelCount] = {}  # by variable and level


def columns_of(fits: Mapping[str, Estimates], kinds: Sequence[str], exponentiate: bool) -> list[ModelColumn]:
    """Make the table's columns from the fits. `kinds` say which estimates to take from each result."""
    columns = []
    for (name, fit), kind in product(fits.items(), kinds):
        column = _column(name, _parts(name, fit, kind, exponentiate), exponentiate)
        if isinstance(fit, Result) and kind == "coefficients":
            column = column._replace(curves=list(run_of(fit).plan.parameters.curves), fit=fit)
        columns.append(column._replace(source=fit if kind == "coefficients" else None))
    return alike(columns)


def _parts(name: str, fit: Estimates, kind: str, exponentiate: bool) -> list[Estimates]:
    if kind == "coefficients":  # the exponential of a threshold is no ratio
        return [fit] if fit.thresholds is None or exponentiate else [fit, fit.thresholds]
    if not isinstance(fit, Result):
        raise InputError(f"{name} is no run, and has no {kind} stored. Leave out estimates=, and pass the {kind}.")
    if stored := margins.stored(run_of(fit), of_means=kind == "means"):
        return stored
    raise InputError(f"{name} has no {kind} stored. Fit it with --margins, naming a category for means.")


def _column(name: str, parts: Sequence[Estimates], exponentiate: bool) -> ModelColumn:
    legends = list(map(legend_of, parts))
    ratio = next(filter(None, (legend.exponentiated for legend in legends)), None) if exponentiate else None
    if exponentiate and legends[0].of_risks:
        log.warning("ddimm: The risks in %s, or their differences, are not exponentiated.", name)
    measures = {legend.measure for legend in legends}
    table = pd.concat([part.table(exponentiate=ratio is not None) for part in parts])
    if ratio == UNNAMED:
        log.warning("ddimm: exp(estimate) in %s is a ratio only after a log or logit link, or a natural log.", name)
    return ModelColumn(
        name=name,
        table=table[~table.index.duplicated()],
        legend=replace(legends[0], captions=[caption for legend in legends for caption in legend.captions]),
        measure=ratio or (measures.pop() if len(measures) == 1 else "Average effect"),
        of_ratios=ratio is not None or are_ratios(parts[0]),
        level=level_of(parts[0]),
        curves=[],
        below=dict(legends[0].facts),
    )


def alike(columns: list[ModelColumn]) -> list[ModelColumn]:
    """Name the rows so that a:b and b:a are one, and levels against different references are not."""
    spelt: dict[frozenset[str], Caption] = {}
    references: dict[str | None, set[str]] = {}
    ordered = []
    for column in columns:
        captions = [
            one if one.name is None or one.where else _as_first_spelt(one, spelt) for one in column.legend.captions
        ]
        ordered.append(_renamed(column, captions))
        for name, words in _references(ordered[-1]).items():
            references.setdefault(name, set()).add(words)
    return [
        _renamed(
            column,
            [
                one._replace(name=f"{one.name} (vs {_references(column)[one.name]})")
                if len(references.get(one.name, ())) > 1 and one.name in _references(column)
                else one
                for one in column.legend.captions
            ],
        )
        for column in ordered
    ]


def _as_first_spelt(caption: Caption, spelt: dict[frozenset[str], Caption]) -> Caption:
    first = spelt.setdefault(frozenset(at_top_level(str(caption.name), ":")), caption)
    if first.name == caption.name or set(first.factors) != set(caption.factors):
        return caption
    against = sorted(caption.against, key=lambda pair: first.factors.index(pair[0]))
    return first._replace(against=tuple(against))


def _references(column: ModelColumn) -> dict[str | None, str]:
    """Give the levels from which each coefficient is a difference."""
    captions = [one for one in column.legend.captions if column.legend.designs]
    of_terms = {one.factors: one.levels for one in captions if one.name is None}
    against = {one.name: one.against or of_terms.get(one.factors, ()) for one in captions if one.name is not None}
    return {name: ", ".join(level for _, level in pairs) for name, pairs in against.items() if pairs}


def _renamed(column: ModelColumn, captions: list[Caption]) -> ModelColumn:
    names = {old.name: new.name for old, new in zip(column.legend.captions, captions, strict=True)}
    return column._replace(
        table=column.table.rename(index=names),
        legend=replace(column.legend, captions=captions),
        curves=[str(names.get(name, name)) for name in column.curves],
    )


def with_overall_tests(column: ModelColumn) -> ModelColumn:
    """Add the p-value of each term that has several estimates. One that is averaged over an interaction gets none."""
    if column.source is None or not (design := legend_of(column.source).designs.get("mean")):
        return column
    tests = column.source.term_tests()
    tests = tests[(tests.df > 1) & (tests.get("averaged_over", pd.Series("", tests.index)).fillna("") == "")]
    factors = {caption.name: caption.factors for caption in legend_of(column.source).captions}
    of_terms = {one.term: tuple(sorted(factors[one.name])) for one in design.columns if one.name in factors}
    return column._replace(overall={of_terms[term]: p for term, p in tests.p_value.items() if term in of_terms})


def with_counts(column: ModelColumn) -> ModelColumn:
    """Read the data for the subjects and the events at each level."""
    if column.fit is None:
        raise InputError(f"{column.name} is not a fit's coefficients, so it has no data to count. Leave out counts.")
    return column._replace(counts=origin_of(column.fit).level_counts())


def with_criteria(columns: list[ModelColumn], only_if_comparable: bool) -> list[ModelColumn]:
    by_model = _criteria({one.name: one.fit for one in columns if one.fit is not None}, only_if_comparable)
    return [one if one.fit is None else one._replace(below=one.below | by_model.get(one.name, {})) for one in columns]


def _criteria(results: Mapping[str, Result], only_if_comparable: bool) -> dict[str, dict[str, float]]:
    """Give each fit's criteria. Fits of one outcome and family share the best one's scale, so that they compare."""
    sums, kinds, alphas = {}, {}, set()
    for name, result in results.items():
        run = run_of(result)
        if criteria.why_none(run) is None:
            try:
                sums[name] = origin_of(result).criteria(data=None, options={})
            except InputError as error:
                cause = without_remedy(str(error))
                log.warning("ddimm: %s has no QIC. %s. A fit with --diagnostics keeps its QIC.", name, cause)
                continue
            kinds[name] = run.plan.encoding.outcome.name, run.options.model.outcome_family().name
            alphas.add(origin_of(result).mean().alpha)
    doubt = None
    if len({(*kinds[name], one_sum.responses) for name, one_sum in sums.items()}) > 1:
        doubt = "These fits differ in their outcome, family or responses, so their QICs cannot be compared."
    elif len(alphas) > 1:  # a worse model has a larger alpha, and so a smaller deviance
        doubt = "These fits differ in their alpha, so their QICs cannot be compared. Give each the same --alpha."
    if doubt:
        log.warning("ddimm: %s", doubt)
        if only_if_comparable:
            return {}
    scales = {name: criteria.own_scale(run_of(results[name]), one_sum) for name, one_sum in sums.items()}
    figures = {}
    for name, one_sum in sums.items():
        scale = np.min([scales[other] for other in sums if kinds[other] == kinds[name]])
        table = criteria.table(run_of(results[name]), one_sum, scale)
        figures[name] = {"QIC": table.qic, "CIC": table.cic}
    return figures

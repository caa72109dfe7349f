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
from ddimm_spark.results import criteria, margins
from ddimm_spark.results.estimates import Estimates, are_ratios, legend_of, level_of
from ddimm_spark.results.legends import UNNAMED, Legend
from ddimm_spark.results.result import Result, origin_of, run_of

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


def columns_of(fits: Mapping[str, Estimates], kinds: Sequence[str], exponentiate: bool) -> list[ModelColumn]:
    """`kinds` say what to take of a result."""
    columns = []
    for (name, fit), kind in product(fits.items(), kinds):
        column = _column(name, _parts(name, fit, kind), exponentiate)
        if isinstance(fit, Result) and kind == "coefficients":
            column = column._replace(curves=list(run_of(fit).plan.parameters.curves), fit=fit)
        columns.append(column)
    return columns


def _parts(name: str, fit: Estimates, kind: str) -> list[Estimates]:
    if kind == "coefficients":
        thresholds = getattr(fit, "thresholds", None)
        return [fit] if thresholds is None else [fit, thresholds]
    if not isinstance(fit, Result):
        raise InputError(f"{name} is no run, and has no {kind} stored. Leave out estimates=, and pass the {kind}.")
    if stored := margins.stored(run_of(fit), of_means=kind == "means"):
        return stored
    raise InputError(f"{name} has no {kind} stored. Fit it with --margins, naming a category for means.")


def _column(name: str, parts: Sequence[Estimates], exponentiate: bool) -> ModelColumn:
    legends = list(map(legend_of, parts))
    ratio = legends[0].exponentiated if exponentiate else None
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


def with_criteria(columns: list[ModelColumn], only_if_comparable: bool) -> list[ModelColumn]:
    found = _criteria({one.name: one.fit for one in columns if one.fit is not None}, only_if_comparable)
    return [one if one.fit is None else one._replace(below=one.below | found.get(one.name, {})) for one in columns]


def _criteria(results: Mapping[str, Result], only_if_comparable: bool) -> dict[str, dict[str, float]]:
    """Fits of one outcome and family share a scale, that of the one which fits best, so that they can be compared."""
    sums, kinds = {}, {}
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
    if len({(*kinds[name], found.responses) for name, found in sums.items()}) > 1:
        log.warning("ddimm: These fits differ in their outcome, family or responses, so their QICs cannot be compared.")
        if only_if_comparable:
            return {}
    scales = {name: criteria.own_scale(run_of(results[name]), found) for name, found in sums.items()}
    figures = {}
    for name, found in sums.items():
        scale = np.min([scales[other] for other in sums if kinds[other] == kinds[name]])
        table = criteria.table(run_of(results[name]), found, scale)
        figures[name] = {"QIC": table.qic, "CIC": table.cic}
    return figures

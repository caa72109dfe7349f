"""The figures of each thing that is compared."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, without_remedy
from ddimm_spark.results import criteria, margins
from ddimm_spark.results.estimates import Estimates, are_ratios, legend_of, level_of
from ddimm_spark.results.legends import Legend
from ddimm_spark.results.result import Result, criteria_of, run_of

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


def columns_of(fits: Mapping[str, Estimates], kind: str, exponentiate: bool, with_criteria: bool) -> list[ModelColumn]:
    """`kind` says what to take of a result."""
    results = {name: fit for name, fit in fits.items() if isinstance(fit, Result)}
    figures = _criteria(results) if with_criteria and kind == "coefficients" else {}
    columns = []
    for name, fit in fits.items():
        column = _column(name, _parts(name, fit, kind), exponentiate)
        curves = (
            list(run_of(results[name]).plan.parameters.curves) if name in results and kind == "coefficients" else []
        )
        columns.append(column._replace(curves=curves, below=column.below | figures.get(name, {})))
    return columns


def _parts(name: str, fit: Estimates, kind: str) -> list[Estimates]:
    if not isinstance(fit, Result):
        return [fit]
    if kind == "coefficients":
        return [fit] if fit.thresholds is None else [fit, fit.thresholds]
    if stored := margins.stored(run_of(fit), of_means=kind == "means"):
        return stored
    raise InputError(f"{name} has no {kind} stored. Fit it with --margins, naming a category for means.")


def _column(name: str, parts: Sequence[Estimates], exponentiate: bool) -> ModelColumn:
    legends = list(map(legend_of, parts))
    ratio = legends[0].exponentiated if exponentiate else None
    measures = {legend.measure for legend in legends}
    return ModelColumn(
        name=name,
        table=pd.concat([part.table(exponentiate=ratio is not None) for part in parts]),
        legend=replace(legends[0], captions=[caption for legend in legends for caption in legend.captions]),
        measure=ratio or (measures.pop() if len(measures) == 1 else "Average effect"),
        of_ratios=ratio is not None or are_ratios(parts[0]),
        level=level_of(parts[0]),
        curves=[],
        below=dict(legends[0].facts),
    )


def _criteria(results: Mapping[str, Result]) -> dict[str, dict[str, float]]:
    """Fits of one outcome and family share a scale, that of the one which fits best, so that they can be compared."""
    sums, kinds = {}, {}
    for name, result in results.items():
        run = run_of(result)
        if criteria.why_none(run) is None:
            try:
                sums[name] = criteria_of(result, data=None, options={})
            except InputError as error:
                cause = without_remedy(str(error))
                log.warning("ddimm: %s has no QIC. %s. A fit with --diagnostics keeps its QIC.", name, cause)
                continue
            kinds[name] = run.plan.encoding.outcome.name, run.options.model.outcome_family().name
    if len({(*kinds[name], found.responses) for name, found in sums.items()}) > 1:
        log.warning("ddimm: These fits differ in their outcome, family or responses, so their QICs cannot be compared.")
    scales = {name: criteria.own_scale(run_of(results[name]), found) for name, found in sums.items()}
    figures = {}
    for name, found in sums.items():
        scale = np.min([scales[other] for other in sums if kinds[other] == kinds[name]])
        table = criteria.table(run_of(results[name]), found, scale)
        figures[name] = {"QIC": table.qic, "CIC": table.cic}
    return figures

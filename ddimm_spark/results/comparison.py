"""Several fits side by side."""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, check_known, without_remedy
from ddimm_spark.results import criteria, tables
from ddimm_spark.results.result import Result, criteria_of, run_of
from ddimm_spark.views import side_by_side
from ddimm_spark.views.side_by_side import ModelColumn

log = logging.getLogger("ddimm_spark")


def compared(results: Mapping[str, Result], form: str, exponentiate: bool, with_criteria: bool) -> str:
    check_known([form], side_by_side.FORMATS, "There is no format {name}.")
    found = _criteria(results) if with_criteria else {}
    columns = []
    for name, result in results.items():
        counts = {"Subjects": result.n_subjects, "Responses": result.n_observations}
        table = result.table(exponentiate=exponentiate)
        if (thresholds := tables.thresholds(run_of(result))) is not None:
            table = pd.concat([table, thresholds.table(exponentiate=exponentiate)])
        columns.append(
            ModelColumn(
                name,
                table,
                list(run_of(result).plan.parameters.curves),
                counts,
                found.get(name, {}),
                run_of(result).fixed_effects,
            )
        )
    return side_by_side.rendered(columns, form)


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

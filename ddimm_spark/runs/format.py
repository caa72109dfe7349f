"""A run as JSON and Parquet, and back. docs/runs.md describes the format; changing it needs a migration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ddimm_spark.arrays import Array
from ddimm_spark.errors import without_secrets
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.rules import RULES
from ddimm_spark.gmm.summary import VarianceParts
from ddimm_spark.gmm.sums import Influential, Stacked
from ddimm_spark.inference.combination import Combination
from ddimm_spark.inference.per_block import PerBlock
from ddimm_spark.options.route import Route
from ddimm_spark.runs import migration
from ddimm_spark.runs.margins import margins_arrays, margins_from, margins_json
from ddimm_spark.runs.plain import plain
from ddimm_spark.runs.plans import options_from, plan_from, plan_json
from ddimm_spark.runs.records import as_table, deletions, flattened, from_table, inference, record, sparse
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.summaries import CELLS, COMBINED, summary_from, summary_row
from ddimm_spark.stages.predicting.criteria import Criteria
from ddimm_spark.version import __version__

FORMAT = 4
WRITER = "ddimm-spark"

_AS_THEY_ARE = ("dropped", "ids", "notes", "refinements", "refined_because", "inputs", "combined_from", "residuals")


class Packed(NamedTuple):
    described: Mapping[str, Any]  # the keys of run.json
    cells: pa.Table
    matrices: pa.Table


def pack(run: Run) -> Packed:
    """Pack a run for storage. Its run.json will have the keys of the JSON output too."""
    combination = run.combination
    options = run.options.defining()
    options |= {"like": run.options.like, "covariates": [t and without_secrets(t) for t in options["covariates"]]}
    described = {
        "format": FORMAT,
        "writer": WRITER,
        "version": __version__,
        "options": options,
        "plan": plan_json(run.plan),
        "objective": [combination.objective, combination.df],
        "block_moments": combination.by_block and combination.by_block.n_moments,
        "group_sizes": list(combination.group_sizes.items()),
        "rootless": combination.rootless,
        "combination_warnings": combination.warnings,
        "criteria_sums": run.criteria,
        "variable_labels": run.labels,
        "findings": run.findings,
        **margins_json(run.margins),
        **{name: getattr(run, name) for name in _AS_THEY_ARE},
    }
    cells = [summary_row(cell) | {COMBINED: combination.cell_estimates[cell.key].ravel()} for cell in combination.cells]
    return Packed(plain(described), pa.Table.from_pylist(cells, CELLS), _matrices(run))


def _matrices(run: Run) -> pa.Table:
    combination = run.combination
    arrays = {"basis": run.plan.parameters.basis, **margins_arrays(run.margins)}
    for name in ("estimate", "average", "per_block", "stacked", "alone", "in_groups", "on_curves"):
        arrays |= flattened(name, getattr(combination, name))
    if combination.by_block is not None:
        arrays["by_block"] = combination.by_block.rows
    for part in "AbV":
        arrays[f"groups.{part}"] = np.array([getattr(moments, part) for moments in combination.group_moments.values()])
    return as_table(arrays)


def unpack(packed: Packed) -> Run:
    stored = packed.described
    rows = packed.cells.to_pylist()
    arrays = from_table(packed.matrices)
    plan = plan_from(stored["plan"], arrays["basis"])
    options = options_from(stored["options"], plan)
    if stored["format"] == 1:
        stored, rows, arrays = migration.from_format_1(stored, rows, arrays, plan.parameters, options.model)
    if stored["format"] <= 2:
        arrays = migration.arrays_of_format_2(arrays)
    if stored["format"] <= 3:
        plan = replace(plan, is_ordinary=Route.of(options).is_ordinary)
        arrays = migration.arrays_of_format_3(arrays)
    criteria, test = stored.get("criteria_sums"), stored.get("proportional_odds")
    return Run(
        options=options,
        plan=plan,
        combination=_combination(stored, rows, arrays),
        criteria=None if criteria is None or None in criteria else Criteria(*criteria),
        margins=margins_from(stored, arrays, plan),
        proportional_odds=test and Test(**test),
        labels=stored.get("variable_labels", {}),
        findings=stored.get("findings", {}),
        **{name: stored[name] for name in _AS_THEY_ARE},
    )


def _combination(
    stored: Mapping[str, Any], rows: Sequence[Mapping[str, Any]], arrays: Mapping[str, Array]
) -> Combination:
    """Read back the combined estimate and all that goes with it."""

    def influential(prefix: str) -> Influential:
        return record(Influential, prefix, arrays, deletions=deletions(f"{prefix}.deletions", arrays))

    def stacked(prefix: str) -> Stacked | None:
        if (moments := record(Moments, f"{prefix}.moments", arrays)) is None:
            return None
        return record(Stacked, prefix, arrays, moments=moments, influential=influential(f"{prefix}.influential"))

    sizes = dict(stored["group_sizes"])
    cells = [summary_from(row) for row in rows]
    objective, df = stored["objective"]
    of_groups = map(Moments, arrays["groups.A"], arrays["groups.b"], arrays["groups.V"])
    return Combination(
        rule=RULES[stored["combine"]],
        small_sample=stored["small_sample"],
        estimate=inference("estimate", arrays),
        average=inference("average", arrays),
        objective=objective,
        df=df,
        n_subjects=stored["n_subjects"],
        group_sizes=sizes,
        group_moments=dict(zip(sizes, of_groups, strict=True)),
        in_groups=influential("in_groups"),
        stacked=stacked("stacked"),
        alone=stacked("alone"),
        rootless=stored["rootless"],
        added_up=stored["added_up"],
        by_block=Quadratic(arrays["by_block"], stored["block_moments"]) if "by_block" in arrays else None,
        per_block=record(PerBlock, "per_block", arrays, parts=record(VarianceParts, "per_block.parts", arrays)),
        on_curves=sparse("on_curves", arrays) if "on_curves.data" in arrays else None,
        cells=cells,
        cell_estimates={cell.key: np.reshape(row[COMBINED], (-1, 2)) for cell, row in zip(cells, rows, strict=True)},
        warnings=stored["combination_warnings"],
    )

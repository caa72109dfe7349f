"""A run as JSON and Parquet, and back. docs/runs.md describes the format; changing it needs a migration."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pyarrow as pa

from ddimm_spark import __version__
from ddimm_spark.equations.cell import Array
from ddimm_spark.formulas.design import Design, DesignColumn, Factor, Part
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import Request
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.summary import Summary
from ddimm_spark.gmm.combination import Combination
from ddimm_spark.gmm.inference import Inference
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.gmm.nuisance import PerBlock
from ddimm_spark.gmm.stacked import Prominent, Stacked
from ddimm_spark.methods.custom import Custom
from ddimm_spark.options import fit as spec
from ddimm_spark.plan.cuts import Blocks, Clock, Groups
from ddimm_spark.plan.plan import Plan
from ddimm_spark.runs import migration
from ddimm_spark.runs.run import Run
from ddimm_spark.sources.location import without_secrets

FORMAT = 2
WRITER = "ddimm-spark"

_NUMBERS = pa.list_(pa.float64())
_ARRAYS = [field.name for field in fields(Summary) if field.type == "Array"]
CELLS = pa.schema(
    [(name, pa.int64()) for name in ("group", "block", "part", "n_subjects", "n_observations", "iterations")]
    + [("event_subjects", pa.int64()), ("point", pa.string())]
    + [(name, _NUMBERS) for name in (*_ARRAYS, "own_combined")]
    + [
        ("own_names", pa.list_(pa.string())),
        ("notes", pa.list_(pa.string())),
        ("facts", pa.map_(pa.string(), pa.float64())),
    ]
)


def plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_row(summary: Summary) -> dict[str, Any]:
    values = ((field.name, getattr(summary, field.name)) for field in fields(summary))
    return {name: value.ravel().tolist() if isinstance(value, np.ndarray) else value for name, value in values}


def summary_from(row: Mapping[str, Any]) -> Summary:
    row = migration.cell_of_format_1(row) if "point" not in row else row
    values: dict[str, Any] = {field.name: row[field.name] for field in fields(Summary)}
    values |= {name: np.array(row[name], dtype=float) for name in _ARRAYS}
    p = len(row["b"])
    values |= {name: values[name].reshape(-1, p) for name in ("A", "V", "bend", "own_slope")}
    values |= {"by_rho": values["by_rho"].reshape(-1, p + 1), "own_alone": values["own_alone"].reshape(-1, 2)}
    values["facts"] = dict(row["facts"])
    return Summary(**values)


def _state_json(value: Any) -> Any:
    """What a transform has learned may hold arrays, and dicts with numbers for keys."""
    if isinstance(value, dict):
        return {"items": [[key, _state_json(item)] for key, item in value.items()]}
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else plain(value)


def _state_from(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.array(value["array"], dtype=float) if "array" in value else {k: _state_from(v) for k, v in value["items"]}


def _factor_json(factor: Factor | None) -> dict[str, Any] | None:
    return factor and asdict(factor) | {"states": [_state_json(state) for state in factor.states]}  # type: ignore[return-value]


def _factor_from(stored: Any) -> Any:
    if stored is None:
        return None
    expression(stored["code"])  # refuses anything but the documented transforms
    return Factor(stored["name"], stored["code"], stored["levels"], [_state_from(state) for state in stored["states"]])


def plan_json(plan: Plan) -> dict[str, Any]:
    encoding = plan.encoding
    designs = {
        part: {
            "factors": list(map(_factor_json, design.factors)),
            "columns": [column._asdict() for column in design.columns],
        }
        for part, design in encoding.designs.items()
    }
    return plain(
        {
            **{name: _factor_json(getattr(encoding, name)) for name in ("outcome", "offset", "weights")},
            "modelled_level": encoding.modelled_level,
            "designs": designs,
            "shared": list(plan.parameters.shared.items()),
            "clock": plan.clock and asdict(plan.clock),
            "blocks": asdict(plan.blocks),
            "groups": asdict(plan.groups),
        }
    )


def _plan_from(stored: Mapping[str, Any], basis: Array) -> Plan:
    designs = {
        part: Design(
            list(map(_factor_from, design["factors"])),
            [DesignColumn(c["name"], c["term"], [Part(*entry) for entry in c["parts"]]) for c in design["columns"]],
        )
        for part, design in stored["designs"].items()
    }
    outcome, offset, weights = (_factor_from(stored[name]) for name in ("outcome", "offset", "weights"))
    return Plan(
        Encoding(outcome, designs, offset, weights, stored["modelled_level"]),
        Parameters(dict(stored["shared"]), basis, designs["mean"].terms),
        stored["clock"] and Clock(**stored["clock"]),
        Blocks(**stored["blocks"]),
        Groups(**stored["groups"]),
    )


def _options_from(stored: Mapping[str, Any], plan: Plan) -> spec.Options:
    given = {**stored, "covariates": [table for table in stored["covariates"] if table is not None]}
    if stored["model"] == "custom":
        given = {key: value for key, value in given.items() if key not in ("function", "shared", "own", "ordered")}
        given["model"] = Custom._stand_in(stored)
    options = spec.build(given)
    encoding = plan.encoding
    factors = [
        encoding.outcome,
        encoding.offset,
        encoding.weights,
        *(f for d in encoding.designs.values() for f in d.factors),
    ]
    Request.parse(options, {name for factor in factors if factor for name in factor.variables})  # checks the formulas
    return options


def pack(run: Run) -> tuple[dict[str, Any], pa.Table, pa.Table]:
    """The run's own keys of run.json, its cells and its matrices."""
    combination = run.combination
    arrays = {"basis": run.plan.parameters.basis}
    for name in ("estimate", "average", "per_block", "stacked", "alone", "in_groups"):
        arrays |= _flattened(name, getattr(combination, name))
    if combination.by_block is not None:
        arrays["by_block"] = combination.by_block.rows
    arrays |= {
        f"groups.{part}": np.array([getattr(m, part) for m in combination.group_moments.values()]) for part in "AbV"
    }
    flat = [array.ravel() for array in arrays.values()]
    matrices = pa.table(
        {
            "name": list(arrays),
            "shape": [list(array.shape) for array in arrays.values()],
            "values": pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, flat)]), np.concatenate(flat)),
        }
    )
    cells = [
        summary_row(cell) | {"own_combined": combination.cell_estimates[cell.key].ravel()} for cell in combination.cells
    ]
    options = run.options.defining()
    described = {
        "format": FORMAT,
        "writer": WRITER,
        "version": __version__,
        "options": options
        | {"like": run.options.like, "covariates": [t and without_secrets(t) for t in options["covariates"]]},
        "plan": plan_json(run.plan),
        "objective": [combination.objective, combination.df],
        "block_moments": combination.by_block and combination.by_block.n_moments,
        "group_sizes": list(combination.group_sizes.items()),
        "rootless": combination.rootless,
        "combination_warnings": combination.warnings,
        **{name: getattr(run, name) for name in _AS_THEY_ARE},
    }
    return plain(described), pa.Table.from_pylist(cells, CELLS), matrices


_AS_THEY_ARE = ("dropped", "ids", "notes", "refinements", "refined_because", "inputs", "combined_from", "residuals")


def _flattened(name: str, value: Any) -> dict[str, Array]:
    """The arrays within a record, by their dotted paths."""
    if value is None:
        return {}
    if isinstance(value, np.ndarray):
        return {name: value.astype(float)}
    parts = value._asdict() if hasattr(value, "_asdict") else vars(value)
    return {path: array for part, item in parts.items() for path, array in _flattened(f"{name}.{part}", item).items()}


def unpack(stored: Mapping[str, Any], cells: pa.Table, matrices: pa.Table) -> Run:
    arrays = {
        name.as_py(): values.values.to_numpy().reshape(shape.as_py())
        for name, shape, values in zip(matrices["name"], matrices["shape"], matrices["values"], strict=True)
    }
    plan = _plan_from(stored["plan"], arrays["basis"])
    options, rows = _options_from(stored["options"], plan), cells.to_pylist()
    if stored["format"] == 1:
        stored, rows, arrays = migration.from_format_1(stored, rows, arrays, plan.parameters, options.model)

    def built(kind: Any, prefix: str, **nested: Any) -> Any:
        paths = {name.removeprefix(f"{prefix}."): name for name in arrays if name.startswith(f"{prefix}.")}
        return (
            kind(**{part: arrays[name] for part, name in paths.items() if "." not in part}, **nested) if paths else None
        )

    def stacked(prefix: str) -> Stacked | None:
        moments, prominent = built(Moments, f"{prefix}.moments"), built(Prominent, f"{prefix}.prominent")
        return built(Stacked, prefix, moments=moments, prominent=prominent)

    sizes = dict(stored["group_sizes"])
    summaries = [summary_from(row) for row in rows]
    combination = Combination(
        rule=stored["combine"],
        small_sample=stored["small_sample"],
        estimate=built(Inference, "estimate"),
        average=built(Inference, "average"),
        objective=stored["objective"][0],
        df=stored["objective"][1],
        group_sizes=sizes,
        group_moments={
            group: Moments(*(arrays[f"groups.{part}"][at] for part in "AbV")) for at, group in enumerate(sizes)
        },
        in_groups=built(Prominent, "in_groups"),
        stacked=stacked("stacked"),
        alone=stacked("alone"),
        rootless=stored["rootless"],
        added_up=stored["added_up"],
        by_block=Quadratic(arrays["by_block"], stored["block_moments"]) if "by_block" in arrays else None,
        per_block=built(PerBlock, "per_block"),
        cells=summaries,
        cell_estimates={
            s.key: np.array(row["own_combined"]).reshape(-1, 2) for s, row in zip(summaries, rows, strict=True)
        },
        warnings=stored["combination_warnings"],
    )
    return Run(options, plan, combination, **{name: stored[name] for name in _AS_THEY_ARE})

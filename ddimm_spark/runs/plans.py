"""A plan and its options as JSON, and back. Stored formulas are checked as new ones are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.formulas.design import Design, DesignColumn, Factor, FactorColumn
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import Request
from ddimm_spark.methods.custom import Custom
from ddimm_spark.options.fit import Options, build
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.curves import Curves
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.survey import Survey
from ddimm_spark.runs.plain import plain
from ddimm_spark.survival.model import with_intervals
from ddimm_spark.weights.model import with_weights

_SINGLE_COLUMNS = ("outcome", "offset", "weights", "sampling")
_STORED_AS = {"left_out": "certain"}
_NAMED = {stored: name for name, stored in _STORED_AS.items()}


def _state_json(value: Any) -> Any:
    """Write what a transform has learned, which may hold arrays, and dicts with numbers for keys."""
    if isinstance(value, dict):
        return {"items": [[key, _state_json(item)] for key, item in value.items()]}
    return {"array": value.tolist()} if isinstance(value, np.ndarray) else plain(value)


def _state_from(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.array(value["array"], dtype=float) if "array" in value else {k: _state_from(v) for k, v in value["items"]}


def _factor_json(factor: Factor | None) -> dict[str, Any] | None:
    return None if factor is None else asdict(factor) | {"states": [_state_json(state) for state in factor.states]}


def _factor_from(stored: Any) -> Any:
    if stored is None:
        return None
    expression(stored["code"])  # refuses anything but the documented transforms
    return Factor(stored["name"], stored["code"], stored["levels"], [_state_from(state) for state in stored["states"]])


def designs_json(designs: Mapping[str, Design]) -> dict[str, Any]:
    return {
        part: {"factors": list(map(_factor_json, one.factors)), "columns": [column._asdict() for column in one.columns]}
        for part, one in designs.items()
    }


def designs_from(stored: Mapping[str, Any]) -> dict[str, Design]:
    def column(entry: Mapping[str, Any]) -> DesignColumn:
        return DesignColumn(entry["name"], entry["term"], [FactorColumn(*part) for part in entry["parts"]])

    return {
        part: Design(list(map(_factor_from, one["factors"])), list(map(column, one["columns"])))
        for part, one in stored.items()
    }


def plan_json(plan: Plan) -> dict[str, Any]:
    """All of the plan but its basis, which is stored as an array."""
    encoding = plan.encoding
    return plain(
        {
            **{name: _factor_json(getattr(encoding, name)) for name in _SINGLE_COLUMNS},
            "replicates": list(map(_factor_json, encoding.replicates)),
            "modelled_level": encoding.modelled_level,
            "designs": designs_json(encoding.designs),
            "shared": list(plan.parameters.is_shared.items()),
            "clock": plan.clock and asdict(plan.clock),
            "blocks": {_STORED_AS.get(name, name): value for name, value in asdict(plan.blocks).items()},
            "groups": asdict(plan.groups),
            "curves": plan.curves and asdict(plan.curves),
            "survey": plan.survey and asdict(plan.survey),
            "cluster": plan.cluster,
            "ordinary": plan.is_ordinary,
            "histories": plan.has_histories,
            "n_auxiliary": plan.parameters.n_auxiliary,
            "effects": list(plan.parameters.effects),
        }
    )


def plan_from(stored: Mapping[str, Any], basis: Array) -> Plan:
    """The inverse of `plan_json`."""
    designs = designs_from(stored["designs"])
    outcome, offset, weights, sampling = (_factor_from(stored.get(name)) for name in _SINGLE_COLUMNS)
    clock, curves = _clock_and_curves(stored)
    parameters = Parameters(dict(stored["shared"]), basis, designs["mean"].terms, ordinal=outcome.levels is not None)
    parameters = replace(
        parameters,
        unit="cluster" if stored.get("cluster") else "subject",
        effects=stored.get("effects", ()),
        n_auxiliary=stored.get("n_auxiliary", 0),
    )
    replicates = list(map(_factor_from, stored.get("replicates", ())))
    if curves:
        parameters = curves.parameters(_before_splines(parameters, curves, designs["mean"]), clock)
    if survey := stored.get("survey"):
        survey = Survey(**survey | {"units": list(map(tuple, survey["units"]))})
    return Plan(
        encoding=Encoding(outcome, designs, offset, weights, stored["modelled_level"], sampling, replicates),
        parameters=parameters,
        clock=clock,
        blocks=Blocks(**{_NAMED.get(name, name): value for name, value in stored["blocks"].items()}),
        groups=Groups(**stored["groups"]),
        curves=curves,
        survey=survey,
        cluster=stored.get("cluster"),
        is_ordinary=stored.get("ordinary", False),
        has_histories=stored.get("histories", False),
    )


def _clock_and_curves(stored: Mapping[str, Any]) -> tuple[Any, Any]:
    """Read back the clock and the curves. Format 2 has `as_clock` with the curves."""
    of_curves = dict(stored.get("curves") or {})
    clock = stored["clock"] and Clock(**{"as_clock": of_curves.pop("as_clock", False), **stored["clock"]})
    return clock, Curves(**of_curves) if of_curves else None


def _before_splines(stored: Parameters, curves: Curves, mean: Design) -> Parameters:
    """Give the parameters of the formula's columns, in which each curve's first spline stands for it."""
    places = [*curves.layout.firsts, *range(curves.layout.size, len(stored.mask))]
    names = [*mean.names, *list(stored.is_shared)[curves.layout.size :]]
    is_shared = dict(zip(names, stored.mask[places].tolist(), strict=True))
    return replace(stored, is_shared=is_shared, basis=stored.basis[np.ix_(places, places)])


def with_layers(options: Options) -> Options:
    """Wrap the model in the capabilities that the options ask for."""
    return replace(options, model=with_intervals(with_weights(options), options))


def options_from(stored: Mapping[str, Any], plan: Plan) -> Options:
    """Read back the options, and check them as fresh ones are. Tables in memory and functions were not stored."""
    given = {**stored, "covariates": [table for table in stored["covariates"] if table is not None]}
    if stored["model"] == "custom":
        given = {key: value for key, value in given.items() if key not in ("function", "shared", "own", "ordered")}
        given["model"] = Custom.stand_in(stored)
    options = with_layers(build(given))
    encoding = plan.encoding
    factors = [
        encoding.outcome,
        *encoding.numeric,
        *(f for d in encoding.designs.values() for f in d.factors),
    ]
    names = {name for factor in factors if factor for name in factor.variables}
    Request.parse(options, names, encoding.mean.variables)  # checks the formulas
    return options

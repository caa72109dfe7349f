"""What the package offers its users, one promise a line. Run it at a release to freeze that release's promises."""

import inspect
import json
import tempfile

import ddimm_spark as ddimm
from ddimm_spark.cli import parsers
from ddimm_spark.formulas import r_dialect
from ddimm_spark.formulas.expression import FUNCTIONS, NUMPY
from ddimm_spark.formulas.transforms import STATEFUL

# A Cell and the methods have further members, for the package's own use.
OF_A_CELL = "y X time offset weights subject starts sizes n_subjects n_observations sum_by_subject".split()  # noqa: SIM905


def arguments(name, function):
    """Each argument by its name and its default, and by its position if it may be given so."""
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for place, one in enumerate(parameters):
        default = "" if one.default is one.empty else f"={one.default!r}"
        position = f" at {place}" if one.kind is one.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({one.name}{default}){position}"


def members(value, names=None):
    owner = type(value).__name__
    for name in names or [name for name in dir(value) if not name.startswith("_")]:
        yield f"{owner}.{name}"
        if inspect.isfunction(member := getattr(type(value), name, None)):
            yield from arguments(f"{owner}.{name}", member)


def flags():
    for command, parser in parsers().items():
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"ddimm {command} {flag}"
                yield from (f"ddimm {command} {flag} {choice}" for choice in action.choices or ())


def keys(value, path="JSON"):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{path}[]")


def of_maps(data):
    found = ddimm.fit_map("y ~ x1", data, subject="id", location="t", draws=19, engine="local")
    yield from members(found)
    yield from keys(found.to_dict(), "Map JSON")
    yield from (f"Map.table() has {column}" for column in found.table().columns)


def of_sites(data):
    with tempfile.TemporaryDirectory() as folder:
        written = [
            ddimm.fit("y ~ x1", rows, subject="id", aggregates=f"{folder}/{site}.json", engine="local")
            for site, rows in data.groupby(data.id % 2)
        ]
        sites = ddimm.combine([one.path for one in written])
    yield from (*members(written[0]), *members(sites), *keys(sites.to_dict(), "Sites JSON"))
    yield from (f"Sites.sites() has {column}" for column in sites.sites().columns)


def offered():
    data = ddimm.simulate(subjects=200, responses=6).to_pandas()
    data.loc[0, "y"] = None
    options = {"subject": "id", "time": "t", "blocks": 3, "per_block": "1", "engine": "local"}
    result, cells = ddimm.fit("y ~ x1 + x2", data, **options), []

    def scores(cell, params):
        cells.append(cell)
        return cell.sum_by_subject(cell.X * (cell.y - cell.X @ params)[:, None])

    ddimm.fit("y ~ x1", data, subject="id", model=ddimm.Custom(scores), engine="local")
    found = {*ddimm.__all__, *flags(), *keys(json.loads(result.to_json())), *members(cells[0], OF_A_CELL)}
    found |= {f"formula {name}" for name in (*FUNCTIONS, *STATEFUL, *r_dialect.FUNCTIONS)} | {
        f"formula np.{name}" for name in NUMPY
    }
    methods = ("GEE", "QIF", "Likelihood", "Pairwise", "Huber", "Quantile", "Joint", "Custom")
    for name in ("fit", "fit_map", "combine", "compare", "load", "pool", "simulate", *methods):
        found.update(arguments(name, getattr(ddimm, name)))
    estimates = result.contrast("x1 - x2")
    for value in (result, result.partition(), estimates, result.fit_test, result.confidence_distribution("x1")):
        found.update(members(value))
    for name, table in {
        "table": result.table(),
        "cells": result.cells(),
        "term_tests": result.term_tests(),
        "heterogeneity": result.heterogeneity(),
        "block_estimates": result.block_estimates().table(),
        "cell_params": result.cell_params(),
        "per_block": result.per_block(),
        "predict": result.predict(data),
    }.items():
        found |= {f"Result.{name}() has {column}" for column in table.columns}
    return found | {*of_maps(data), *of_sites(data)}


if __name__ == "__main__":
    print(*sorted(offered()), sep="\n")

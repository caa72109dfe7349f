"""A map's description in words and rows, for the summary and the report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ddimm_spark.views.numbers import count, figure, p_value
from ddimm_spark.views.summary import Rows, Text, aligned, as_text, facts_section


def facts(described: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Formula", described["formula"]
    yield "Model", f"gee at each location: family {described['family']}, correlation independence"
    used = f"{count(described['n_observations'], 'response')} from {count(described['n_subjects'], 'subject')}"
    used += f" in {count(described['n_clusters'], 'cluster')}" if described["n_clusters"] else ""
    yield "Data", f"{used}; each {described['cluster'] or described['subject']} is treated as independent"
    if described["subset"]:
        yield "Subset", described["subset"]
    empty = ", ".join(f"{n:,} with {reason}" for reason, n in described["empty"].items())
    yield "Locations", f"{described['n_locations']:,}" + (f"; left empty: {empty}" if empty else "")
    lines = [f"{count(step['responses'], 'response')}: {step['reason']}" for step in described["dropped"]]
    for at, line in enumerate(lines or ["none"]):
        yield "" if at else "Dropped", line
    yield "Draws", f"{described['draws']:,}, with seed {described['seed']}"
    if references := described["reference_levels"]:
        yield "Reference", "; ".join(f"{name} = {level}" for name, level in references.items())


def surviving(described: Mapping[str, Any]) -> Rows:
    heading = [f"Locations with p ≤ {1 - described['level']:.4g}", "uncorrected", "false discovery", "family-wise"]
    keys = ("p_value", "p_fdr", "p_fwe")
    rows = [[row["name"], *("" if row[k] is None else f"{row[k]:,}" for k in keys)] for row in described["surviving"]]
    return [heading, *rows]


def peaks(described: Mapping[str, Any], exponentiate: bool = False) -> list[Rows]:
    """A table for each tested coefficient."""
    tables: dict[str, Rows] = {}
    for peak in described["peaks"]:
        heading = [f"Peaks of {peak['name']}", "exp(estimate)" if exponentiate else "estimate", "std. error"]
        rows = tables.setdefault(peak["name"], [[*heading, "p-value", "p, FDR", "p, FWE"]])
        place = f" at ({peak['x']:.4g}, {peak['y']:.4g}, {peak['z']:.4g}) mm" if "x" in peak else ""
        value = math.exp(min(peak["estimate"], 700)) if exponentiate else peak["estimate"]
        error = peak["std_error"] * (value if exponentiate else 1)
        p_values = [p_value(peak[key]) for key in ("p_value", "p_fdr", "p_fwe")]
        rows.append([f"{peak['location']}{place}", figure(value, error), figure(error, error), *p_values])
    return list(tables.values())


def summary(described: Mapping[str, Any], exponentiate: bool) -> Text:
    tables = [surviving(described), *peaks(described, exponentiate)]
    return as_text([facts_section(list(facts(described))), *map(aligned, tables)], described["warnings"])

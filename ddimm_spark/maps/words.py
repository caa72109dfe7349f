"""A map's description in words and rows, for the summary and the report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ddimm_spark.maps.findings import CORRECTIONS
from ddimm_spark.views.numbers import count, figure, p_value
from ddimm_spark.views.summary import Rows, Text, aligned, as_text, facts_section

_HEADINGS = {"p_value": "p-value", "p_fdr": "p, FDR", "p_fwe": "p, FWE", "p_tfce": "p, TFCE"}


def facts(described: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Formula", described["formula"]
    yield "Model", f"gee at each location: family {described['family']}, correlation independence"
    used = f"{count(described['n_observations'], 'response')} from {count(described['n_subjects'], 'subject')}"
    used += f" in {count(described['n_clusters'], 'cluster')}" if described["n_clusters"] else ""
    yield "Data", f"{used}; each {described['cluster'] or described['subject']} is treated as independent"
    if described.get("n_scans") is not None:
        yield "Scans", f"{described['n_scans']:,} used, {described['n_missing_scans']:,} missing"
    if described["subset"]:
        yield "Subset", described["subset"]
    if described.get("sampling_weights"):
        yield "Weights", f"sampling weights {described['sampling_weights']}"
    empty = ", ".join(f"{n:,} with {reason}" for reason, n in described["empty"].items())
    yield "Locations", f"{described['n_locations']:,}" + (f"; left empty: {empty}" if empty else "")
    lines = [f"{count(step['responses'], 'response')}: {step['reason']}" for step in described["dropped"]]
    for at, line in enumerate(lines or ["none"]):
        yield "" if at else "Dropped", line
    yield "Draws", f"{described['draws']:,}, with seed {described['seed']}"
    if references := described["reference_levels"]:
        yield "Reference", "; ".join(f"{name} = {level}" for name, level in references.items())
    if named := [f"{name} = {text}" for name, text in described.get("contrasts", {}).items() if name != text]:
        yield "Contrasts", "; ".join(named)


def _keys(described: Mapping[str, Any]) -> list[str]:
    return [key for key in _HEADINGS if key != "p_tfce" or described.get("tfce")]


def surviving(described: Mapping[str, Any]) -> Rows:
    keys = _keys(described)
    rows = [[f"Locations with p ≤ {1 - described['level']:.4g}", *(CORRECTIONS.get(k, "uncorrected") for k in keys)]]
    for row in (*described["surviving"], *described.get("joint_tests", ())):
        name = f"{row['name']}, jointly ({row['df']} df)" if "df" in row else row["name"]
        rows.append([name, *("" if row[key] is None else f"{row[key]:,}" for key in keys)])
    return rows


def peaks(described: Mapping[str, Any], exponentiate: bool = False) -> list[Rows]:
    """Give a table for each joint test, and for each tested estimate."""
    keys = _keys(described)
    tables: dict[str, Rows] = {}
    for peak in (*described.get("joint_peaks", ()), *described["peaks"]):
        if "statistic" in peak:
            figures = {"statistic": f"{peak['statistic']:,.1f}"}
        else:
            value = math.exp(min(peak["estimate"], 700)) if exponentiate else peak["estimate"]
            error = peak["std_error"] * (value if exponentiate else 1)
            what = "exp(estimate)" if exponentiate else "estimate"
            figures = {what: figure(value, error), "std. error": figure(error, error)}
        heading = [f"Peaks of {peak['name']}", *figures, *(_HEADINGS[key] for key in keys)]
        place = "" if peak.get("x") is None else f" at ({peak['x']:z.3g}, {peak['y']:z.3g}, {peak['z']:z.3g}) mm"
        row = [f"{peak['location']}{place}", *figures.values(), *(p_value(peak[key]) for key in keys)]
        tables.setdefault(peak["name"], [heading]).append(row)
    return list(tables.values())


def caption(described: Mapping[str, Any], name: str) -> str:
    """Say what the picture of a tested estimate or term shows, which may be nothing."""
    counts = next(row for row in (*described.get("joint_tests", ()), *described["surviving"]) if row["name"] == name)
    key = "p_tfce" if described.get("tfce") else "p_fwe"
    rule = f"{CORRECTIONS[key]} p ≤ {1 - described['level']:.4g}"
    if not counts[key]:
        return f"{name}: no location has {rule}."
    return f"{name}: {count(counts[key], 'location')} with {rule}."


def summary(described: Mapping[str, Any], exponentiate: bool) -> Text:
    tables = [surviving(described), *peaks(described, exponentiate)]
    return as_text([facts_section(list(facts(described))), *map(aligned, tables)], described["warnings"])

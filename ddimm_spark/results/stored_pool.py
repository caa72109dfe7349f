"""Pooled estimates as a stored run, and back. docs/runs.md describes the files."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.inference.imputations import Imputed
from ddimm_spark.inference.scales import Scale
from ddimm_spark.results.estimates import Estimates, legend_of, linear_part
from ddimm_spark.results.legends import Across, Caption, Legend
from ddimm_spark.results.pooling import Pooled
from ddimm_spark.runs import records, store
from ddimm_spark.runs.drafts import Draft
from ddimm_spark.runs.plain import plain
from ddimm_spark.runs.plans import designs_from, designs_json
from ddimm_spark.sources.location import Location


def write(pooled: Pooled, draft: Draft) -> None:
    parts = {"estimates": pooled} | ({} if pooled.thresholds is None else {"thresholds": pooled.thresholds})
    arrays: dict[str, Array] = {}
    for part, estimates in parts.items():
        imputed = linear_part(estimates)[0]
        assert isinstance(imputed, Imputed)
        for at, imputation in enumerate(imputed.imputations):
            arrays |= records.flattened(f"{part}{at}", imputation)
    file = io.BytesIO()
    pq.write_table(records.as_table(arrays), file)
    described = {part: _described(estimates) for part, estimates in parts.items()}
    stored = {**pooled.to_dict(), "kind": store.POOLED, "pooled": described}
    del stored["format"]
    draft.publish_files(stored, [("matrices.parquet", file.getvalue())])
    pooled.path = str(draft.target)


def _described(estimates: Estimates) -> dict[str, Any]:
    legend = legend_of(estimates)
    parts = {one.name: getattr(legend, one.name) for one in fields(legend)} | {"designs": designs_json(legend.designs)}
    return plain({"names": list(estimates.params.index), "scale": linear_part(estimates)[1], "legend": parts})


def read(folder: Location) -> Pooled:
    with store.opened_run(folder) as (stored, parts):
        arrays = records.from_table(store.table(stored, parts, "matrices.parquet"))
        thresholds = _part(stored, arrays, "thresholds", None, []) if "thresholds" in stored["pooled"] else None
        pooled = _part(stored, arrays, "estimates", thresholds, stored["warnings"])
    pooled.path = str(folder)
    return pooled


def _part(
    stored: Mapping[str, Any], arrays: Mapping[str, Array], part: str, thresholds: Pooled | None, notes: list[str]
) -> Pooled:
    described = stored["pooled"][part]
    imputed = Imputed.of([records.inference(f"{part}{at}", arrays) for at in range(stored["n_imputations"])])
    link, low, high, of_ratios = described["scale"]
    scale = Scale(link, -float("inf") if low is None else low, float("inf") if high is None else high, of_ratios)
    return Pooled(described["names"], imputed, stored["level"], _legend(described["legend"]), scale, thresholds, notes)


def _legend(stored: Mapping[str, Any]) -> Legend:
    captions = [
        Caption(name, tuple(factors), *(tuple(map(tuple, values)) for values in rest))
        for name, factors, *rest in stored["captions"]
    ]
    across = stored["across"] and Across(*stored["across"])
    return Legend(**{**stored, "captions": captions, "designs": designs_from(stored["designs"]), "across": across})

"""A map as a stored run, and back. docs/runs.md describes the files."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ddimm_spark.maps.geometry import Geometry, opened_image, values_of
from ddimm_spark.maps.result import Map, space_of
from ddimm_spark.maps.scans import Space
from ddimm_spark.runs import store
from ddimm_spark.runs.drafts import Draft
from ddimm_spark.sources.location import Location

_IMAGES = ("estimate", "std_error", "p_value", "p_fdr", "p_fwe")


def write(found: Map, draft: Draft) -> None:
    draft.publish_files({"kind": store.MAP, "map": found.to_dict()}, _files(found))
    found.path = str(draft.target)


def _files(found: Map) -> Iterator[tuple[str, bytes]]:
    table, space, tested = found.table(), space_of(found), found.to_dict()["tested"]
    yield "map.parquet", table.to_parquet(index=False)
    if space is None:
        return
    geometry = space.geometry
    yield geometry.as_file("mask", geometry.image(space.inside, np.ones(len(space.inside)), "mask"))
    for at, name in enumerate(table.name.unique(), start=1):
        stem = f"images/{at}-" + re.sub(r"[\W_]+", "-", name).strip("-")[:60]
        for what in _IMAGES if name in tested else _IMAGES[:-1]:
            yield geometry.as_file(f"{stem}_{what}", found.image(name, what))


def read(folder: Location) -> Map:
    with store.opened_run(folder) as (stored, parts):
        table, space = pd.read_parquet(io.BytesIO(store.part(stored, parts, "map.parquet"))), None
        for file in (parts.at(info.path) for info in parts.children() if info.base_name.startswith("mask.")):
            store.part(stored, parts, file.name)
            with opened_image(file) as image:
                space = Space(Geometry.of(image, file), np.flatnonzero(values_of(image) == 1))
        found = Map(stored["map"], table, space)
    found.path = str(folder)
    return found

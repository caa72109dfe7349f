"""A map as a stored run, and back. docs/runs.md describes the files."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ddimm_spark.maps.geometry import Geometry
from ddimm_spark.maps.images import opened_image, values_of
from ddimm_spark.maps.result import Map, space_of
from ddimm_spark.maps.space import Mesh, Space
from ddimm_spark.runs import store
from ddimm_spark.runs.drafts import Draft
from ddimm_spark.sources.location import Location

_NO_IMAGE = ("name", "location", "ci_low", "ci_high", "df")
_MESHES = {"left": "left.surf.gii", "right": "right.surf.gii"}


def write(fitted: Map, draft: Draft) -> None:
    draft.publish_files({"kind": store.MAP, "map": fitted.to_dict()}, _files(fitted))
    fitted.path = str(draft.target)


def _files(fitted: Map) -> Iterator[tuple[str, bytes]]:
    table = fitted.table()
    tests = fitted.term_tests()
    described = fitted.to_dict()
    yield "map.parquet", table.to_parquet(index=False)
    yield "terms.parquet", tests.to_parquet(index=False)
    if (space := space_of(fitted)) is None:
        return
    geometry = space.geometry
    yield geometry.as_file("mask", geometry.image(space.inside, np.ones(len(space.inside)), "mask"))
    for side, mesh in space.meshes.items():
        yield _MESHES[side], mesh.to_bytes()
    for at, counts in enumerate([*described["surviving"], *described["joint_tests"]], start=1):
        stem = f"images/{at}-" + re.sub(r"[\W_]+", "-", counts["name"]).strip("-")[:60]
        for what in (tests if "df" in counts else table).columns:
            if what not in _NO_IMAGE and counts.get(what, 0) is not None:
                yield geometry.as_file(f"{stem}_{what}", fitted.image(counts["name"], what))


def read(folder: Location) -> Map:
    """Load a map. Format 3 has no t, no tests of terms and no meshes."""
    with store.opened_run(folder) as (stored, parts):
        names = [info.base_name for info in parts.children()]

        def checked(name: str) -> Location:
            store.part(stored, parts, name)
            return parts / name

        table = pd.read_parquet(io.BytesIO(store.part(stored, parts, "map.parquet")))
        table["t"] = table.estimate / table.std_error
        tests = None
        if "joint_tests" in stored["map"]:
            tests = pd.read_parquet(io.BytesIO(store.part(stored, parts, "terms.parquet")))
        meshes = {side: Mesh.read(checked(name))[0] for side, name in _MESHES.items() if name in names}
        space = None
        for file in (checked(name) for name in names if name.startswith("mask.")):
            with opened_image(file) as image:
                space = Space(Geometry.of(image, file.name), np.flatnonzero(values_of(image) == 1), meshes)
    loaded = Map(stored["map"], table, tests, space)
    loaded.path = str(folder)
    return loaded

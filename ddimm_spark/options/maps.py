"""The options of a map: its own, and those that it shares with a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ddimm_spark.declare import (
    assignments,
    flag,
    one_of,
    option,
    options_of,
    parse_fields,
    several,
    switch,
    text,
    whole,
)
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.options import parsers, spells
from ddimm_spark.options.fit import ENGINE_OPTIONS, READING_OPTIONS, Options, build

OF_THE_MODEL = (
    *("formula", "subject", "cluster", "subset", "offset", "weights", "sampling_weights"),
    *("small_sample", "level", "seed"),
)
OF_THE_JOB = ("out", "scratch", *ENGINE_OPTIONS)


_FAMILIES = ("gaussian", "binomial", "poisson")
_SIDES = ("left", "right")


def _family(value: Any) -> str:
    if str(value).lower() in _FAMILIES or "binomial" not in str(value).lower():
        return one_of(*_FAMILIES)(value)
    raise ValueError("a map has no such family. For counts use poisson, whose errors allow for overdispersion.")


def _files(value: Any) -> tuple[str, ...]:
    return assignments(value) if isinstance(value, Mapping) else tuple(map(os.fspath, several(value)))


@dataclass(frozen=True)
class MapOptions:
    location: str | None = option(None, text, "COL", "the column, or the field of --wide, that names the location")
    outcomes: tuple[str, ...] = option((), assignments, "NAME=COL,COL", "the outcome, and a column for each location")
    images: tuple[str, ...] = option(
        (), assignments, "NAME=COL|FILE", "the outcome is in the scans whose paths are in COL, or in one file of many"
    )
    mask: str | None = option(None, os.fspath, "FILE", "an image like the scans, which is not zero where to fit")
    mesh: tuple[str, ...] = option(
        (), _files, "[left=|right=]FILE", "a surface's triangles, for --tfce, clusters and figures", repeatable=True
    )
    family: str = option("gaussian", _family, "NAME", ", ".join(_FAMILIES))
    test: tuple[str, ...] = option(
        (), parsers.names, "TERM", "give its family-wise p-values (default: the first term)", repeatable=True
    )
    contrast: tuple[str, ...] = option(
        (), assignments, "NAME=EXPR", "a further estimate that is tested, as 'b against c=b - c'", repeatable=True
    )
    tfce: bool = option(False, switch, "", "give p-values by threshold-free cluster enhancement too")
    draws: int = option(999, whole(19), "N", "for the family-wise p-values, which are 1 / (N + 1) at least")

    def __post_init__(self) -> None:
        parse_fields(self)
        if len(self.images) + len(self.outcomes) > 1:
            raise InputError("A map has one outcome. Give --images or --outcomes, and only once.")
        if self.location and (self.images or self.outcomes):
            what = "scans are their voxels or vertices" if self.images else "--outcomes are its columns"
            raise InputError(f"The locations of {what}. Leave out --location.")
        if not self.images and (given := [name for name in ("mask", "mesh", "tfce") if getattr(self, name)]):
            instead = "choose locations with --subset" if self.mask else "leave it out"
            raise InputError(f"{flag(given[0])} is for scans. Name them with --images, or {instead}.")
        if len(self.contrasts) < len(self.contrast):
            raise InputError("Two of --contrast have one name. Give each its own.")

    @property
    def contrasts(self) -> dict[str, str]:
        return {name.strip(): text.strip() for name, _, text in (item.partition("=") for item in self.contrast)}

    @property
    def meshes(self) -> list[tuple[str | None, str]]:
        """Each file, after its hemisphere if that is named."""
        parts = [(item, *item.partition("=")) for item in self.mesh]
        return [(side, path) if side in _SIDES else (None, item) for item, side, _, path in parts]

    @property
    def scans(self) -> tuple[str, str] | None:
        """The outcome's name, and the column of paths."""
        name, _, column = "".join(self.images).partition("=")
        return (name.strip(), column.strip()) if self.images else None


def build_for_map(given: Mapping[str, Any]) -> tuple[MapOptions, Options]:
    given = {name: value for name, value in given.items() if value is not None}
    if spells.split(str(given.get("formula", "")))[1] is not None:
        raise InputError("A map has no time to an event. For Surv(...), use fit.")
    names = options_of(MapOptions)
    check_known(given, [*names, *OF_THE_MODEL, *READING_OPTIONS, *OF_THE_JOB], "A map has no option {name}.")
    own = MapOptions(**{name: given.pop(name) for name in names if name in given})
    for name, _, columns in (item.partition("=") for item in own.outcomes):  # they are a wide table's one field
        given["wide"] = [*assignments(given.get("wide", ())), f"{name}={{(outcome)={columns}}}"]
    return own, build(given | {"family": own.family, "time": own.location})

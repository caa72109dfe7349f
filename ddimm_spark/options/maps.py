"""The options of a map: its own, and those that it shares with a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ddimm_spark.declare import assignments, one_of, option, options_of, parse_fields, text, whole
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.options import parsers
from ddimm_spark.options.fit import ENGINE_OPTIONS, READING_OPTIONS, Options, build

OF_THE_MODEL = ("formula", "subject", "cluster", "subset", "offset", "weights", "small_sample", "level", "seed")
OF_THE_JOB = ("out", "scratch", *ENGINE_OPTIONS)


@dataclass(frozen=True)
class MapOptions:
    location: str | None = option(None, text, "COL", "the column, or the field of --wide, that names the location")
    images: tuple[str, ...] = option((), assignments, "NAME=COL", "the outcome is in the scans whose paths are in COL")
    mask: str | None = option(None, os.fspath, "FILE", "an image like the scans, which is not zero where to fit")
    family: str = option("gaussian", one_of("gaussian", "binomial", "poisson"), "NAME", "gaussian, binomial, poisson")
    test: tuple[str, ...] = option(
        (), parsers.names, "TERM", "give its family-wise p-values (default: the first term)", repeatable=True
    )
    draws: int = option(999, whole(19), "N", "for the family-wise p-values, which are 1 / (N + 1) at least")

    def __post_init__(self) -> None:
        parse_fields(self)
        if len(self.images) > 1:
            raise InputError("A map has one outcome. Give --images once.")
        if self.images and self.location:
            raise InputError("The locations of scans are their voxels or vertices. Leave out --location.")
        if self.mask and not self.images:
            raise InputError("--mask is for scans. Name them with --images, or choose locations with --subset.")

    @property
    def scans(self) -> tuple[str, str] | None:
        """The outcome's name, and the column of paths."""
        name, _, column = "".join(self.images).partition("=")
        return (name.strip(), column.strip()) if self.images else None


def build_for_map(given: Mapping[str, Any]) -> tuple[MapOptions, Options]:
    given, names = {name: value for name, value in given.items() if value is not None}, options_of(MapOptions)
    check_known(given, [*names, *OF_THE_MODEL, *READING_OPTIONS, *OF_THE_JOB], "A map has no option {name}.")
    own = MapOptions(**{name: given.pop(name) for name in names if name in given})
    options = build(given | {"family": own.family, "time": own.location})
    if options.fixed_effects:
        raise InputError("A map takes no fixed effects. Leave out the | and what follows it.")
    return own, options

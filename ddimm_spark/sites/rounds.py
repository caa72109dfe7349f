"""The two commands of a round."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ddimm_spark.errors import InputError, check_known
from ddimm_spark.options.fit import build
from ddimm_spark.sites import files, shared
from ddimm_spark.sites.coordinator import coordinate
from ddimm_spark.sites.files import RoundFile, SiteFile
from ddimm_spark.sites.results import Aggregates, Sites
from ddimm_spark.sites.site import aggregates
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.opening import is_path
from ddimm_spark.stages.job import opened


def is_file(run: Any) -> bool:
    """Of aggregates, and not a stored run's folder."""
    return is_path(run) and os.fspath(run).lower().endswith(".json") and not (Location.of(run) / "run.json").exists()


def at_a_site(data: Any, given: Mapping[str, Any]) -> Aggregates:
    if given.get("aggregates") is None:
        raise InputError("--like names a coordinator's file. Name the file of this site's answer with --aggregates.")
    if given.get("like") is not None and not is_file(given["like"]):
        raise InputError(
            "With --aggregates, --like names the coordinator's .json file. In the first round, leave it out."
        )
    asked = files.read(Location.of(given["like"]), RoundFile) if given.get("like") else None
    options = build({**given, "like": None}, shared.options_of_file(asked.model) if asked else None)
    shared.check_options(options)
    target = Location.of(given["aggregates"])
    files.check_target(target)
    with opened(data, replace(options, blocks=1)) as inputs:
        found, warnings = aggregates(inputs, asked)
    files.write(found, target)
    return Aggregates(found, str(target), warnings)


def at_the_coordinator(paths: Sequence[Any], given: Mapping[str, Any]) -> Sites:
    given = {name: value for name, value in given.items() if value is not None}
    check_known(given, ("aggregates", "level", "small_sample", "progress"), "Aggregates combine with no option {name}.")
    if not paths or not all(map(is_file, paths)):
        raise InputError("Name the sites' .json files of aggregates, and no stored run among them.")
    read: dict[str, SiteFile] = {}
    for place in map(Location.of, paths):
        if str(place) in read:
            raise InputError(f"{place} is given twice. Give each site once.")
        read[str(place)] = files.read(place, SiteFile)
    wishes = {shared.options_of_file(file.model).small_sample: path for path, file in read.items()}
    if len(wishes) > 1 and "small_sample" not in given:
        raise InputError(
            f"{wishes[False]} asks for --no-small-sample, and {wishes[True]} does not. Decide for all with "
            "--small-sample or --no-small-sample."
        )
    options = build(given, shared.options_of_file(next(iter(read.values())).model))
    found, target = coordinate(read, options.small_sample), options.aggregates and Location.of(options.aggregates)
    if target:
        files.check_target(target)
        if str(target) in read:
            raise InputError(f"--aggregates would overwrite {target}, which is a site's. Choose another name.")
        files.write(found.next, target)
    return Sites(found, options.level, str(target) if target else None)

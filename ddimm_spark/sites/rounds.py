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
    """Whether a path names a file of aggregates, and not a stored run's folder."""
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
        file, warnings = aggregates(inputs, asked)
    files.write(file, target)
    return Aggregates(file, str(target), warnings)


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
    ended = coordinate(read, options.small_sample, options.level)
    target = Location.of(options.aggregates) if options.aggregates else None
    sites = Sites(ended, None if target is None else str(target))
    if target is not None:
        files.check_target(target)
        if str(target) in read:
            raise InputError(f"--aggregates would overwrite {target}, which is a site's. Choose another name.")
        files.write(ended if sites.converged else replace(ended, result=None), target)
    return sites


def final(path: Any) -> Sites:
    """Open the file of the round that converged."""
    source = Location.of(path)
    ended = files.read(source, RoundFile)
    if ended.result is None:
        raise InputError(
            f"{source} holds no result: its round was not the last, or a release before 1.3 wrote it. Combine the "
            "sites' latest files, with --aggregates."
        )
    p = len(shared.Columns.of(ended.model).parameters.names)
    lengths = [len(part) for site in ended.result.sites for part in (site.estimates, site.errors)]
    lengths += [len(ended.result.most_df), len(ended.estimate.values) - len(ended.estimate.others)]
    if set(lengths) != {p} or ended.result.sandwich.shape != (p, p) or len(ended.result.agreement or ()) not in (0, 3):
        raise InputError(f"{source} is damaged: its numbers do not fit its model. Combine the sites' files again.")
    return Sites(ended, str(source))

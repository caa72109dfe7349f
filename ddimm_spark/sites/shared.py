"""The model that all sites fit: its options, and the design that their levels together make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.declare import flag
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError, listing
from ddimm_spark.formulas import learn
from ddimm_spark.formulas.design import Design, Factor
from ddimm_spark.formulas.request import Request
from ddimm_spark.methods.gee import GEE
from ddimm_spark.options.fit import Options, build
from ddimm_spark.responses.frame import in_order, label
from ddimm_spark.responses.text import BINARY
from ddimm_spark.sites.files import Level, SharedModel

OF_THE_MODEL = ("formula", "family", "link", "correlation", "rho", "alpha", "offset", "weights", "subset")
_OF_READING = ("wide", "missing", "timezone")
_OF_THE_DATA = ("subject", "time", "cluster", "small_sample", *_OF_READING)  # a site may have its own
_NOT_OFFERED = ("per_block", "curves", "margins", "diagnostics", "out", "sampling_weights", "strata", "psu", "fpc")


def check_options(options: Options) -> None:
    if type(options.model) is not GEE or options.model.correlation == "unstructured":
        raise InputError(
            "Sites share a GEE with independence, exchangeable or ar1, and no fixed effects. Use one of those."
        )
    given = [name for name in _NOT_OFFERED if getattr(options, name)] + ["blocks"] * (options.blocks not in ("auto", 1))
    if given:
        raise InputError(f"{flag(given[0])} does not go with --aggregates. Leave it out.")


def described(options: Options) -> dict[str, Any]:
    """Give the options that travel between sites. No path is among them."""
    defining = options.defining()
    return {name: defining[name] for name in (*OF_THE_MODEL, *_OF_THE_DATA)}


def options_of_file(model: SharedModel) -> Options:
    """Make the options that a file names. It can set no others, so it cannot name a file to read or write."""
    options = build({name: model.options.get(name) for name in (*OF_THE_MODEL, *_OF_THE_DATA)})
    check_options(options)
    return options


def difference(a: SharedModel, b: SharedModel) -> str | None:
    """Say how two models differ, other than in the levels that they have."""
    for name in OF_THE_MODEL:
        if "".join(str(a.options.get(name)).split()) != "".join(str(b.options.get(name)).split()):
            return f"{flag(name)} is {a.options.get(name)!r} in one and {b.options.get(name)!r} in the other"
    if (a.options.get("cluster") is None) != (b.options.get("cluster") is None):
        return "only one has --cluster"
    if names := sorted(a.levels.keys() ^ b.levels.keys()):
        return f"{names[0]} is a category in only one"
    if (a.variables, a.columns, a.outcome_levels is None) != (b.variables, b.columns, b.outcome_levels is None):
        return "the formula stands for other columns"
    levels = {"1" if BINARY.get((one.modelled_level or "1").lower()) else one.modelled_level for one in (a, b)}
    if len(levels) > 1:
        return f"the outcome is 1 for {a.modelled_level!r} in one and {b.modelled_level!r} in the other"
    return None


def joint(models: Sequence[SharedModel]) -> SharedModel:
    """Make the model of all the sites. An option for reading files is passed on only if every site gave it."""
    first = models[0]
    differing = [
        name for name in _OF_READING if any(one.options.get(name) != first.options.get(name) for one in models)
    ]
    levels = {name: _all_levels([model.levels[name] for model in models]) for name in first.levels}
    outcome = first.outcome_levels and _all_in_order([model.outcome_levels or [] for model in models])
    return replace(first, options=first.options | dict.fromkeys(differing), levels=levels, outcome_levels=outcome)


def _all_levels(lists: Sequence[list[Level]]) -> list[Level]:
    """Order all the levels as a site that has them all does, or else to suit every site, or else by sorting."""
    everything = _sorted(lists)
    whole = next((levels for levels in lists if len(levels) == len(everything)), None)
    return whole or _merged(lists, everything) or everything


def _all_in_order(lists: Sequence[list[Level]]) -> list[Level]:
    """Order an ordinal outcome's levels as the sites do. The order of words is never guessed."""
    everything = _sorted(lists)
    merged = _merged(lists, everything)
    if merged is None or (isinstance(merged[0], str) and merged != _merged(lists, everything[::-1])):
        raise InputError(
            f"The sites do not settle one order for the outcome's levels: {listing(everything)}. Have each write "
            "them all into the formula, as in C(y, levels=['none', 'mild', 'bad'])."
        )
    return merged


def _sorted(lists: Sequence[list[Level]]) -> list[Level]:
    known = {_word(level): level for levels in lists for level in levels}
    are_numbers = not any(isinstance(level, str) for level in known.values())
    return in_order(known.values() if are_numbers else known, ())


def _merged(lists: Sequence[list[Level]], preferred: list[Level]) -> list[Level] | None:
    """An order that keeps that of each list, if there is one. Where they leave a choice, it is as `preferred`."""
    places = {_word(level): at for at, level in enumerate(preferred)}
    sorter = TopologicalSorter[int](dict.fromkeys(places.values(), ()))
    for before, after in (pair for levels in lists for pair in pairwise(levels)):
        sorter.add(places[_word(after)], places[_word(before)])
    try:
        sorter.prepare()
    except CycleError:
        return None
    merged = []
    ready: list[int] = []
    while ready := sorted([*ready, *sorter.get_ready()]):
        merged.append(preferred[ready[0]])
        sorter.done(ready.pop(0))
    return merged


def _word(level: Level) -> str:
    return str(label(level))


class Columns(NamedTuple):
    design: Design
    parameters: Parameters

    @classmethod
    def of(cls, model: SharedModel) -> Columns:
        """Make a shared model's columns. Nothing is evaluated but the categories' contrasts."""
        options = options_of_file(model)
        terms = Request.parse(options, model.variables, model.variables).formulas["mean"]
        factors = [Factor(one.name, one.code, model.levels.get(one.name)) for one in terms.factors]
        design = learn.design_of(terms, factors, {one.name: model.columns.get(one.name, [None]) for one in factors})
        names = options.model.parameters({"mean": design.names, "outcome": list(map(str, model.outcome_levels or ()))})
        return cls(design, Parameters(names, np.eye(len(names)), design.terms, ordinal=options.ordinal))

    def in_terms_of(self, site: Columns) -> Array:
        """The matrix M with X = X_site M in any row that the site can have. Made-up rows show it."""
        if site.parameters.names == self.parameters.names:
            return np.eye(len(self.parameters.names))
        n = 50 * len(self.design.columns)
        rng = np.random.default_rng(0)
        words = {f.name: rng.choice(_words(f), n) for f in site.design.factors if f.levels is not None}
        numbers = {(p.factor, p.field): rng.standard_normal(n) for c in self.design.columns for p in c.parts}
        ours, theirs = (_made_up(one.design, words, numbers, n) for one in (self, site))
        change = np.eye(len(site.parameters.names), len(self.parameters.names), ours.shape[1] - theirs.shape[1])
        change[: theirs.shape[1], : ours.shape[1]] = np.linalg.lstsq(theirs, ours)[0].round(10)
        return change


def _words(factor: Factor) -> list[str]:
    return [_word(level) for level in factor.levels or ()]


def _made_up(design: Design, words: Mapping[str, Array], numbers: Mapping[tuple[int, int], Array], n: int) -> Array:
    x = np.ones((n, len(design.columns)))
    for at, column in enumerate(design.columns):
        for part in column.parts:
            if part.levels is None:
                x[:, at] *= numbers[part.factor, part.field]
            else:
                factor = design.factors[part.factor]
                has_level = words[factor.name][:, None] == np.array(_words(factor))[part.levels]
                x[:, at] *= has_level @ np.array(part.weights)
    return x

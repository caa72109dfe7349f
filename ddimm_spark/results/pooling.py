"""Pooling fits to several imputations of the same data, or to several plausible values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ddimm_spark.errors import InputError, listing
from ddimm_spark.inference.imputations import Imputed
from ddimm_spark.inference.scales import PLAIN, Scale
from ddimm_spark.results.estimates import Estimates, legend_of, level_of, linear_part
from ddimm_spark.results.legends import Legend
from ddimm_spark.results.result import Result, run_of
from ddimm_spark.runs.compatibility import run_differences

_CHOICE = re.compile(r"""==(['"]?)[\w.]*\d[\w.]*\1""")  # of one imputation among those in a table, as in imp == 3
_FIGURE = re.compile(r"(?<![\w.\[])\d[\d.,e-]*")


class Pooled(Estimates):
    """The estimates by Rubin's rules. `path` is where they are stored, if they are."""

    def __init__(
        self,
        names: Sequence[str],
        imputed: Imputed,
        level: float,
        legend: Legend,
        scale: Scale,
        thresholds: Estimates | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(names, imputed, level, legend, scale)
        self._thresholds = thresholds
        self._notes = list(notes)
        self.path: str | None = None

    @property
    def thresholds(self) -> Estimates | None:
        return self._thresholds

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self._notes, *super().warnings]))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"n_imputations": self._legend.facts["Imputations"]}


def pool(fits: Sequence[Estimates]) -> Pooled:
    if len(fits) < 2:
        raise InputError("pool needs the fits to two or more imputations.")
    for number, other in enumerate(fits[1:], start=2):
        if difference := next(_differences(fits[0], other), None):
            raise InputError(
                f"Fits 1 and {number} cannot be pooled: {difference}. Fit each imputation with the same options, or "
                "with like= the first fit and its own data or subset=."
            )
    thresholds = [one.thresholds for one in fits if one.thresholds is not None]
    return _pooled(fits, _pooled(thresholds) if thresholds else None, list(_doubts(fits)))


def _pooled(fits: Sequence[Estimates], thresholds: Estimates | None = None, notes: Sequence[str] = ()) -> Pooled:
    inferences, scales = zip(*map(linear_part, fits), strict=True)
    if len({scale.of_ratios for scale in scales}) > 1:
        raise InputError("Only some of these estimates are ratios. Pool each kind by itself.")
    first, *others = map(legend_of, fits)
    facts = {name: value for name, value in first.facts.items() if all(one.facts.get(name) == value for one in others)}
    model = dict(first.model)
    if any(one.model.get("Subset") != model.get("Subset") for one in others):  # each chose its own imputation
        model.pop("Subset", None)
    legend = replace(first, facts=facts | {"Imputations": len(fits)}, model=model)
    scale = scales[0] if len(set(scales)) == 1 else PLAIN
    names = list(fits[0].params.index)
    return Pooled(names, Imputed.of(inferences), level_of(fits[0]), legend, scale, thresholds, notes)


def _differences(first: Estimates, other: Estimates) -> Iterator[str]:
    """Say how two fits differ, apart from the numbers of plausible values and of stacked imputations."""
    if isinstance(first, Result) and isinstance(other, Result):
        ours, theirs = run_of(first), run_of(other)
        outcome = ours.plan.encoding.outcome
        renamed = replace(theirs.plan.encoding.outcome, name=outcome.name, code=outcome.code)
        plan = replace(theirs.plan, encoding=replace(theirs.plan.encoding, outcome=renamed))
        yield from run_differences(ours, replace(theirs, plan=plan))
    a, b = legend_of(first), legend_of(other)
    for title in dict.fromkeys([*a.model, *b.model]) if a.model and b.model else ():
        if _in_common(title, a.model.get(title, "")) != _in_common(title, b.model.get(title, "")):
            what = "--subset" if title == "Subset" else f"the {title.lower()}"
            yield f"{what} is {a.model.get(title)!r} in one and {b.model.get(title)!r} in the other"
    names = [list(one.params.index) for one in (first, other)]
    if names[0] != names[1]:
        odd = sorted(set(names[0]) ^ set(names[1]))
        yield f"only one of them has {odd[0]}" if odd else "their estimates are in different orders"


def _in_common(title: str, words: str) -> str:
    words = "".join(words.split())
    if title == "Formula":
        outcome, _, terms = words.partition("~")
        return re.sub(r"(?<=[^\W\d])\d+", "", outcome) + "~" + terms
    return _CHOICE.sub("==", words) if title == "Subset" else words


def _doubts(fits: Sequence[Estimates]) -> Iterator[str]:
    """Pass on the fits' own warnings, but only one of those that differ just in their figures. Then add the pool's."""
    yield from {_FIGURE.sub("", warning): warning for one in fits for warning in one.warnings}.values()
    if isinstance(fits[0], Result):
        parameters = run_of(fits[0]).plan.parameters
        if left_out := [*parameters.curves, *parameters.per_block]:
            yield f"Curves and per-block terms are not pooled, so there is no row for {listing(left_out)}."
    if len(sizes := {legend_of(one).facts.get("Responses") for one in fits} - {None}) > 1:
        yield (
            f"These fits have different numbers of responses ({listing(sorted(map(str, sizes)))}). Unless --subset "
            "depends on an imputed variable, they are not imputations of the same data."
        )
    for (a, one), (b, other) in combinations(enumerate(fits, start=1), 2):
        if np.allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-9, atol=0, equal_nan=True):
            yield (
                f"Fits {a} and {b} are identical, so the errors allow too little for what was imputed. Give each its "
                "own imputation: like= repeats a fit's subset, unless you give another."
            )
            return

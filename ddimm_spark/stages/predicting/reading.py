"""Reading a fit's variables from its own data again, or from other data."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.engines.base import Bag
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.request import compared, roles, subset_of
from ddimm_spark.options.fit import Options
from ddimm_spark.plan import times
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import COUNT, complete
from ddimm_spark.responses.finding import Located, find_variables, other_tables
from ddimm_spark.responses.frame import Frame, Labels, n_rows, select
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.numbered import ROWS
from ddimm_spark.sources.sought import tidy
from ddimm_spark.stages.job import Opened

T = TypeVar("T")


def find(source: Source, plan: Plan, options: Options, needed: Collection[str], joins: bool = False) -> Located:
    """Find the fit's variables in these data, and any others that are `needed`. The rest are read if they are there.

    Tables of covariates are joined if the data lack something, or if it `joins` them anyway to use the same rows.
    """
    encoding = plan.encoding
    subset = subset_of(options)
    formulas = {part: design.factors for part, design in encoding.designs.items()}
    wanted = roles(options, encoding.outcome, formulas, encoding.numeric)
    optional = wanted.keys() - set(needed)
    labels = (optional - {options.subject, options.time}) | (set(needed) - wanted.keys())
    wanted |= dict.fromkeys(labels, "label")  # whatever they hold will do
    wanted |= {f.variables[0]: "number" for f in encoding.mean.factors if f.levels is None and f.code == f"`{f.name}`"}
    if plan.clock is not None and options.time and (plan.clock.levels or wanted[options.time] == "visit"):
        wanted[options.time] = "label" if plan.clock.levels else "time"  # the plan knows their order
    optional |= set(subset.variables if subset else ()) - set(needed)
    by_digits = compared([encoding.outcome, *encoding.mean.factors, *encoding.numeric])
    as_text = dict.fromkeys(plan.encoding.mean.of_words, ())
    try:
        located = find_variables(source, [], wanted, options, subset, optional, as_text, by_digits)
    except InputError:
        if not options.covariates:
            raise
        located = None
    if located is None or (joins and options.covariates):
        located = find_variables(source, other_tables(options), wanted, options, subset, optional, as_text, by_digits)
    reader = plan.pinned(located.reader)
    if plan.clock is None or (name := plan.clock.variable) not in needed or name not in reader.columns:
        return located._replace(reader=reader)
    time = times.as_in_the_fit(reader.columns[name], plan)
    return located._replace(reader=replace(reader, columns=reader.columns | {name: time}))


def _has_subjects(inputs: Opened) -> bool:
    subject = inputs.options.subject
    return subject == ROWS or set(map(tidy, subject.split(","))) <= set(map(tidy, inputs.source.names))


def has_columns(inputs: Opened, plan: Plan, names: Collection[str]) -> bool:
    reader = find(inputs.source, plan, inputs.options, (), joins=_has_subjects(inputs)).reader
    return set(names) <= set(reader.variables)


class Responses:
    """The rows of some data that have the `needed` variables, lie in the subset, and have some weight.

    `as_fitted`, they must have all the fit's other variables too, as far as the data hold those.
    """

    def __init__(self, inputs: Opened, plan: Plan, needed: Collection[str], as_fitted: bool) -> None:
        needed = [*needed, *(name for factor in plan.encoding.all_weights for name in factor.variables)]
        self.reader, self.sample, _ = find(inputs.source, plan, inputs.options, needed, joins=_has_subjects(inputs))
        self.plan, self.engine, reader = plan, inputs.engine(), self.reader
        self._variables = [
            name for name in reader.variables if as_fitted or name in needed or name not in reader.columns
        ]
        self._splits = self.engine.splits(inputs.source, reader.stored(self._variables), reader.width)
        self._alike_in: list[str] | None = None

    def merge_alike(self, variables: Collection[str]) -> None:
        """From now on, the first of some neighbouring rows that are alike in these stands for them all."""
        self._alike_in = [*variables, *(name for factor in self.plan.encoding.all_weights for name in factor.variables)]

    @property
    def complete_sample(self) -> Frame:
        return complete({name: self.sample[name] for name in self._variables})

    def order(self, name: str) -> Sequence[str]:
        """Give the order of a variable's levels, where the formula or the data declare one."""
        for factor in self.plan.encoding.mean.factors:
            if factor.levels and factor.variables == [name]:
                return list(map(str, factor.levels))
        return self.reader.columns[name].order if name in self.reader.columns else ()

    def map(self, function: Callable[[Frame, Array], T]) -> Bag[T]:
        """Apply a function to batches of the rows, with their weights."""
        if self._alike_in is not None:
            function = partial(_of_merged, self._alike_in, function)
        return self._splits.flat_map(partial(_of_split, self.reader, self._variables, self.plan, function))

    def total(self, function: Callable[[Frame, Array], Any], step: str = "averaging") -> Any:
        if (summed := self.map(function).total(step)) is None:
            raise InputError("No response is left: every row lacks some variable. Check the columns and --missing.")
        return summed


def _of_split(
    reader: Reader, variables: list[str], plan: Plan, function: Callable[[Frame, Array], T], item: tuple[int, Split]
) -> Iterator[T]:
    for frame in map(complete, reader.frames(item[1], variables)):
        weights = plan.encoding.total_weights(frame)
        if weights is None:
            weights = np.ones(n_rows(frame))
        if (used := plan.encoding.has_weight(frame)).any():
            rows = slice(None) if used.all() else used
            yield function(select(frame, rows), weights[rows])


def _of_merged(variables: list[str], function: Callable[[Frame, Array], T], frame: Frame, weights: Array) -> T:
    keys = [
        values.codes if isinstance(values, Labels) else values for name, values in frame.items() if name in variables
    ]
    firsts = np.flatnonzero(breaks(keys)[:-1]) if keys else np.zeros(1, dtype=int)
    if len(firsts) == len(weights):
        return function(frame, weights)
    merged = select(frame, firsts) | {COUNT: np.diff(firsts, append=len(weights))}
    return function(merged, np.add.reduceat(weights, firsts, dtype=float))
